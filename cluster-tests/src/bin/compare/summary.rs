//! Turns the rounds' reports into medians, and prints them as a table, JSON or a chart.

use std::fmt::Write;

use neap_bench::Report;
use serde::Serialize;

#[derive(Serialize)]
pub struct Row {
    pub name: &'static str,
    /// Whether the row is about one caller's latency rather than throughput.
    pub latency: bool,
    /// etcd comes first.
    pub systems: Vec<Figures>,
}

/// Each is the median over the rounds. A ratio is to etcd in the same round.
#[derive(Serialize)]
pub struct Figures {
    pub system: String,
    ops_per_second: f64,
    p50_us: f64,
    p99_us: f64,
    throughput_ratio: f64,
    p50_ratio: f64,
    p99_ratio: f64,
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

impl Figures {
    pub fn new(system: String, rounds: &[&Report], etcd: &[&Report]) -> Self {
        let both = |figure: fn(&Report) -> f64| {
            let ratios = rounds.iter().zip(etcd).map(|(own, etcd)| figure(own) / figure(etcd));
            (median(rounds.iter().map(|own| figure(own))), (median(ratios) * 100.0).round() / 100.0)
        };
        let (ops_per_second, throughput_ratio) = both(|report| report.ops_per_second);
        let (p50_us, p50_ratio) = both(|report| report.p50_us as f64);
        let (p99_us, p99_ratio) = both(|report| report.p99_us as f64);
        Self { system, ops_per_second, p50_us, p99_us, throughput_ratio, p50_ratio, p99_ratio }
    }
}

/// In Markdown.
pub fn table(rows: &[Row]) -> String {
    let names: Vec<_> = rows[0].systems.iter().map(|figures| figures.system.as_str()).collect();
    let mut lines = vec![
        format!("| workload | {} |", names.join(" | ")),
        format!("|{}", " --- |".repeat(names.len() + 1)),
    ];
    for row in rows {
        let cells = row.systems.iter().enumerate().map(|(position, figures)| {
            let (figure, ratio) = match row.latency {
                true => (format!("p50 {:.2} ms", figures.p50_us / 1000.0), figures.p50_ratio),
                false => (
                    format!(
                        "{:.0}/s, p99 {:.1} ms",
                        figures.ops_per_second,
                        figures.p99_us / 1000.0
                    ),
                    figures.throughput_ratio,
                ),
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
    let rows = rows.iter().filter(|row| !row.latency);
    let longest = rows
        .clone()
        .flat_map(|row| &row.systems)
        .map(|figures| figures.throughput_ratio)
        .fold(1.0, f64::max);
    let (mut bars, mut y) = (String::new(), 40);
    for row in rows {
        writeln!(bars, r#"<text x="12" y="{}">{}</text>"#, y + 12, row.name)?;
        for (figures, colour) in row.systems.iter().zip(COLOURS.iter().cycle()) {
            let (ratio, system) = (figures.throughput_ratio, &figures.system);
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
<text x="12" y="22" font-weight="bold">Throughput, as a multiple of etcd's in the same run</text>
{bars}</svg>
"#
    ))
}
