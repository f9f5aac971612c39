//! Progress bars for long jobs. They show on standard error, and only if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Counts keys, out of about `total` if that is known. It is cleared when dropped.
pub fn keys(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{msg} [{wide_bar}] {human_pos} of {human_len} keys, {eta} left",
        None => "{msg} {spinner} {human_pos} keys",
    };
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style.progress_chars("=> "))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear)
}

/// About how many keys the cluster holds, if anyone is looking.
pub async fn cluster_keys(client: &neap_client::Client) -> Option<u64> {
    use std::io::IsTerminal;
    let status = std::io::stderr().is_terminal().then(|| client.status())?.await.ok()?;
    status.nodes.iter().map(|node| node.keys).max()
}
