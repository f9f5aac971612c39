//! Turns the rounds' measurements into medians, and prints them as a table, JSON or a chart.
//!
//! A ratio is that of two medians, so it agrees with the figures beside it.

use std::fmt::Write;

use serde::Serialize;

use crate::{
    Measured,
    round::Round,
    sets::{Case, Work},
};

#[derive(Serialize)]
pub struct Table {
    title: &'static str,
    /// etcd comes first, here and in each row.
    systems: Vec<String>,
    rows: Vec<Row>,
    peak_memory_bytes: Vec<f64>,
}

#[derive(Serialize)]
struct Row {
    name: &'static str,
    #[serde(skip)]
    work: Work,
    systems: Vec<Medians>,
}

#[derive(Serialize)]
struct Medians {
    per_second: f64,
    p50_us: f64,
    p99_us: f64,
    /// Of the three nodes together, for one operation.
    cpu_us: f64,
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// A whole number, with commas.
fn grouped(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", grouped((large / 1000) as f64), large % 1000),
    }
}

impl Row {
    fn is_about_rate(&self) -> bool {
        !matches!(self.work, Work::Paced(_) | Work::FlatOut(_, 1))
    }

    /// The figure that the row compares, and how that is shown.
    fn figure(&self, of: &Medians) -> (f64, String) {
        let ms = |us: f64, digits| format!("{:.digits$} ms", us / 1000.0);
        match self.work {
            _ if self.is_about_rate() => {
                (of.per_second, format!("{}/s, p99 {}", grouped(of.per_second), ms(of.p99_us, 0)))
            }
            Work::Paced(_) => (of.p99_us, format!("p99 {}", ms(of.p99_us, 2))),
            _ => (of.p50_us, format!("p50 {}", ms(of.p50_us, 3))),
        }
    }

    fn cpu(of: &Medians) -> (f64, String) {
        (of.cpu_us, format!("{:.1} µs", of.cpu_us))
    }
}

/// A cell for each system. All but etcd's begin with the ratio to that.
fn cells(figures: impl Iterator<Item = (f64, String)>) -> String {
    let mut etcd = None;
    let cell = |(value, shown): (f64, String)| match etcd {
        Some(etcd) => format!("**{:.2}x**: {shown}", value / etcd),
        None => {
            etcd = Some(value);
            shown
        }
    };
    figures.map(cell).collect::<Vec<_>>().join(" | ")
}

impl Table {
    pub fn new<'a>(
        title: &'static str,
        cases: impl Iterator<Item = &'a Case>,
        systems: &[(String, Vec<Round>)],
    ) -> Self {
        let row = |(place, case): (usize, &Case)| {
            let medians = |(_, rounds): &(_, Vec<Round>)| {
                let of = |figure: fn(&Measured) -> f64| {
                    median(rounds.iter().map(|round| figure(&round.measured[place])))
                };
                Medians {
                    per_second: of(Measured::per_second),
                    p50_us: of(|one| one.p50_us as f64),
                    p99_us: of(|one| one.p99_us as f64),
                    cpu_us: of(Measured::cpu_us),
                }
            };
            Row { name: case.name, work: case.work, systems: systems.iter().map(medians).collect() }
        };
        let peak = |(_, rounds): &(_, Vec<Round>)| {
            median(rounds.iter().map(|round| round.peak_memory_bytes as f64))
        };
        let mut rows: Vec<_> = cases.enumerate().map(row).collect();
        rows.sort_by_key(|row| !row.is_about_rate());
        let names = systems.iter().map(|(name, _)| name.clone()).collect();
        Self { title, systems: names, rows, peak_memory_bytes: systems.iter().map(peak).collect() }
    }

    pub fn markdown(&self) -> String {
        let cpu: Vec<_> = self.systems.iter().map(|system| format!("CPU, {system}")).collect();
        let mut lines = vec![
            format!("| {} | {} | {} |", self.title, self.systems.join(" | "), cpu.join(" | ")),
            format!("|{}", " --- |".repeat(2 * self.systems.len() + 1)),
        ];
        for row in &self.rows {
            let (figures, cpu) =
                (row.systems.iter().map(|of| row.figure(of)), row.systems.iter().map(Row::cpu));
            lines.push(format!("| {} | {} | {} |", row.name, cells(figures), cells(cpu)));
        }
        let mib = |&bytes: &f64| (bytes, format!("{} MiB", grouped(bytes / f64::from(1 << 20))));
        let memory = cells(self.peak_memory_bytes.iter().map(mib));
        lines.push(format!("| a node's peak memory | {memory} |{}", " |".repeat(cpu.len())));
        lines.join("\n")
    }

    /// The throughput ratios, as an SVG bar chart.
    pub fn chart(&self) -> Result<String, std::fmt::Error> {
        const COLOURS: [&str; 4] = ["#9aa3ad", "#2f7fc1", "#1f9d74", "#b9772b"];
        let ratios = |row: &Row| {
            Vec::from_iter(row.systems.iter().map(|of| of.per_second / row.systems[0].per_second))
        };
        let rows = self.rows.iter().filter(|row| row.is_about_rate());
        let longest = rows.clone().flat_map(ratios).fold(1.0, f64::max);
        let (mut bars, mut y) = (String::new(), 40);
        for row in rows {
            writeln!(bars, r#"<text x="12" y="{}">{}</text>"#, y + 12, row.name)?;
            for ((ratio, system), colour) in
                ratios(row).into_iter().zip(&self.systems).zip(COLOURS.iter().cycle())
            {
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
        let title = self.title;
        Ok(format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{y}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="12" y="22" font-weight="bold">Throughput on {title}, as a multiple of etcd's in the same run</text>
{bars}</svg>
"#
        ))
    }
}
