//! Turns the rounds' reports into medians, and prints them as a table, JSON or a chart.

use std::fmt::Write;

use serde::Serialize;

/// What a row compares.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Figure {
    PerSecond,
    P99Us,
    P50Us,
    Bytes,
}

#[derive(Serialize)]
pub struct Row {
    pub keys: usize,
    pub name: &'static str,
    pub figure: Figure,
    /// etcd comes first.
    pub systems: Vec<Figures>,
}

/// Each is the median over the rounds. The ratio is to etcd in the same round.
#[derive(Serialize)]
pub struct Figures {
    system: String,
    value: f64,
    ratio: f64,
    p99_us: f64,
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

impl Figures {
    /// Each round has its value and its p99.
    pub fn new(system: String, rounds: &[(f64, f64)], etcd: &[(f64, f64)]) -> Self {
        Self {
            system,
            value: median(rounds.iter().map(|own| own.0)),
            ratio: median(rounds.iter().zip(etcd).map(|(own, etcd)| own.0 / etcd.0)),
            p99_us: median(rounds.iter().map(|own| own.1)),
        }
    }
}

/// In Markdown.
pub fn table(rows: &[Row]) -> String {
    let names: Vec<_> = rows[0].systems.iter().map(|figures| figures.system.as_str()).collect();
    let mut lines = vec![
        format!("| {} keys | {} |", rows[0].keys, names.join(" | ")),
        format!("|{}", " --- |".repeat(names.len() + 1)),
    ];
    for row in rows {
        let cells = row.systems.iter().enumerate().map(|(position, figures)| {
            let Figures { value, ratio, p99_us, .. } = figures;
            let figure = match row.figure {
                Figure::PerSecond => format!("{value:.0}/s, p99 {:.0} ms", p99_us / 1000.0),
                Figure::P50Us => format!("p50 {:.2} ms", value / 1000.0),
                Figure::P99Us => format!("p99 {:.1} ms", value / 1000.0),
                Figure::Bytes => format!("{} MiB", *value as u64 >> 20),
            };
            if position == 0 { figure } else { format!("**{ratio:.2}x**: {figure}") }
        });
        lines.push(format!("| {} | {} |", row.name, cells.collect::<Vec<_>>().join(" | ")));
    }
    lines.join("\n")
}

/// The throughput ratios, as an SVG bar chart.
pub fn chart(rows: &[Row]) -> Result<String, std::fmt::Error> {
    const COLOURS: [&str; 4] = ["#9aa3ad", "#2f7fc1", "#1f9d74", "#b9772b"];
    let keys = rows[0].keys;
    let rows = rows.iter().filter(|row| row.figure == Figure::PerSecond);
    let longest =
        rows.clone().flat_map(|row| &row.systems).map(|figures| figures.ratio).fold(1.0, f64::max);
    let (mut bars, mut y) = (String::new(), 40);
    for row in rows {
        writeln!(bars, r#"<text x="12" y="{}">{}</text>"#, y + 12, row.name)?;
        for (figures, colour) in row.systems.iter().zip(COLOURS.iter().cycle()) {
            let (ratio, system) = (figures.ratio, &figures.system);
            let width = (ratio / longest * 330.0).round();
            writeln!(
                bars,
                r#"<rect x="220" y="{y}" width="{width}" height="14" fill="{colour}"/>"#
            )?;
            writeln!(
                bars,
                r#"<text x="{}" y="{}">{ratio:.1}x {system}</text>"#,
                width + 226.0,
                y + 12
            )?;
            y += 17;
        }
        y += 12;
    }
    Ok(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{y}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="12" y="22" font-weight="bold">Throughput on {keys} keys, as a multiple of etcd's in the same run</text>
{bars}</svg>
"#
    ))
}
