//! `top`: who uses the cluster now, and on which keys.

use std::{io, time::Duration};

use neap_client::{
    Client, ErrorKind,
    status::{Activity, Load},
};
use neap_proto::text;
use rustix::termios::{isatty, tcgetwinsize};
use serde_json::{Value, json};

use crate::{
    failure::Outcome,
    output::{self, Output},
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";
/// The lines of a screen that are not rows: a title, two headings, two blank lines and the cursor's.
const FRAME_LINES: usize = 6;

pub async fn run(client: &Client, out: &mut Output) -> Outcome {
    let activity = client.activity().await?;
    if out.is_json() || !isatty(io::stdout()) {
        return out.result(report(&activity, usize::MAX), || to_json(&activity));
    }
    let mut latest = Ok(activity);
    loop {
        let (rows, columns) = screen_size();
        let screen = match latest {
            Ok(activity) => report(&activity, rows.saturating_sub(FRAME_LINES)),
            Err(message) => message,
        };
        out.raw(CLEAR_SCREEN.as_bytes())?;
        for line in screen.lines() {
            out.line(String::from_iter(line.chars().take(columns)))?;
        }
        out.flush()?;
        tokio::time::sleep(REFRESH_INTERVAL).await;
        latest = match client.activity().await {
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Busy) => {
                Err(output::harmless(&format!("still trying: {error}")))
            }
            activity => Ok(activity?),
        };
    }
}

/// The terminal's rows and columns, or the usual ones if it does not say.
fn screen_size() -> (usize, usize) {
    let size = tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_row > 0 && size.ws_col > 0);
    size.map_or((24, 80), |size| (size.ws_row.into(), size.ws_col.into()))
}

/// A table of callers and one of keys, with at most `rows` rows between them.
fn report(activity: &Activity, rows: usize) -> String {
    let window = Duration::from_millis(activity.window_ms.max(1));
    let mut title = format!("the last {:.1}s", window.as_secs_f64());
    for node in &activity.unreachable {
        title += &format!("; node {node} did not answer");
    }
    // Each table gets half of the rows, and any that the other leaves.
    let caller_rows = activity.callers.len().min(rows - activity.keys.len().min(rows / 2));
    let callers = activity.callers[..caller_rows].iter().map(|caller| {
        let [calls, bytes, conflicts, wait] = figures(caller.load, window);
        let name = if caller.token.is_empty() { &caller.address } else { &caller.token };
        let name = text::print(name.as_bytes()).into();
        [calls, bytes, conflicts, wait, output::size(caller.held_bytes), name]
    });
    let keys = activity.keys.iter().take(rows - caller_rows).map(|hot| {
        let [calls, bytes, conflicts, wait] = figures(hot.load, window);
        [calls, bytes, conflicts, wait, text::print(&hot.key).into()]
    });
    let callers =
        output::table(["CALLS/S", "BYTES/S", "CONFLICTS/S", "WAIT", "MEMORY", "CALLER"], callers);
    let keys = output::table(["CALLS/S", "BYTES/S", "CONFLICTS/S", "WAIT", "KEY"], keys);
    format!("{title}\n\n{callers}\n\n{keys}")
}

/// The calls, bytes and conflicts in a second, and the mean wait of a call.
fn figures(load: Option<Load>, window: Duration) -> [String; 4] {
    let Load { calls, bytes, conflicts, waited_us } = load.unwrap_or_default();
    let rate = |count: u64| count as f64 / window.as_secs_f64();
    [
        format!("{:.1}", rate(calls)),
        output::size(rate(bytes) as u64),
        format!("{:.1}", rate(conflicts)),
        format!("{:.1}ms", waited_us.checked_div(calls).unwrap_or(0) as f64 / 1000.0),
    ]
}

fn to_json(activity: &Activity) -> Value {
    let with_load = |mut row: Value, load: Option<Load>| {
        let Load { calls, bytes, conflicts, waited_us } = load.unwrap_or_default();
        (row["calls"], row["bytes"]) = (calls.into(), bytes.into());
        (row["conflicts"], row["waited_us"]) = (conflicts.into(), waited_us.into());
        row
    };
    let callers = activity.callers.iter().map(|it| {
        let row = json!({ "token": it.token, "address": it.address, "held_bytes": it.held_bytes });
        with_load(row, it.load)
    });
    let keys = activity
        .keys
        .iter()
        .map(|hot| with_load(json!({ "key": text::print(&hot.key) }), hot.load));
    json!({
        "window_ms": activity.window_ms,
        "callers": callers.collect::<Value>(),
        "keys": keys.collect::<Value>(),
        "unreachable": activity.unreachable,
    })
}

#[cfg(test)]
mod tests {
    use neap_proto::v1::activity_response::{Caller, Key};

    use super::*;

    #[test]
    fn a_report_has_rates_fits_its_rows_and_shows_any_name_as_text() {
        let load = Some(Load { calls: 50, bytes: 10 << 10, conflicts: 1, waited_us: 125_000 });
        let key = |key: &'static str| Key { key: key.into(), load };
        let activity = Activity {
            window_ms: 5000,
            callers: vec![
                Caller { token: "shop\n".into(), load, held_bytes: 3 << 20, ..Default::default() },
                Caller { address: "10.0.0.7:51234".into(), ..Default::default() },
                Caller { token: "left out".into(), ..Default::default() },
            ],
            keys: vec![key("stock/apples"), key("\x1b[2J"), key("left out")],
            unreachable: vec![3],
        };
        let expected = r#"the last 5.0s; node 3 did not answer

CALLS/S  BYTES/S  CONFLICTS/S  WAIT   MEMORY   CALLER
10.0     2.0 KiB  0.2          2.5ms  3.0 MiB  b"shop\n"
0.0      0 B      0.0          0.0ms  0 B      10.0.0.7:51234

CALLS/S  BYTES/S  CONFLICTS/S  WAIT   KEY
10.0     2.0 KiB  0.2          2.5ms  stock/apples
10.0     2.0 KiB  0.2          2.5ms  b"\x1b[2J""#;
        assert_eq!(report(&activity, 4), expected);
    }
}
