//! Text in columns.

use crate::measure::Figures;
use crate::units;

/// The first `left` columns are set to the left, and the rest to the right.
pub fn render(rows: &[Vec<String>], left: usize) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0))
        .map(width)
        .collect();
    let line = |row: &Vec<String>| {
        let pad = |(column, (cell, &width)): (usize, (&String, &usize))| {
            if column < left {
                format!("{cell:<width$}")
            } else {
                format!("{cell:>width$}")
            }
        };
        row.iter()
            .zip(&widths)
            .enumerate()
            .map(pad)
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
            + "\n"
    };
    rows.iter().map(line).collect()
}

/// A percentage, or `-` for none.
pub fn share(value: Option<f64>) -> String {
    value.map_or("-".into(), |share| format!("{:.1}%", share * 100.0))
}

/// Seconds with a unit, or `-` for none.
pub fn time(value: Option<f64>) -> String {
    value.map_or("-".into(), units::readable_duration)
}

/// A row for each of the six figures, with a column for each of `columns`.
pub fn figures(columns: &[&Figures]) -> Vec<Vec<String>> {
    let labels = [
        "blocking",
        "cycle time",
        "time congested",
        "utilization",
        "mean wait",
        "goodput",
    ];
    let row = |(index, label): (usize, &str)| {
        let show = if Figures::NAMES[index].0.ends_with("_seconds") {
            time
        } else {
            share
        };
        std::iter::once(label.to_owned())
            .chain(columns.iter().map(|figures| show(figures.values()[index])))
            .collect()
    };
    labels.into_iter().enumerate().map(row).collect()
}

pub fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(str::to_owned).into()
}
