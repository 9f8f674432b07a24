//! Answers as a table, JSON, CSV or a plot.

use serde_json::{Map, Value, json};

use super::sweep::{Row, Sweep};
use super::{Answer, Figure, Model, Options};
use crate::cli::plot::{Curve, MAX_CURVES, Panel, Plot};
use crate::cli::{Done, note, print, print_json, table};
use crate::units::{figure, percent, readable_duration};

/// What a figure's key ends with, and its unit on an axis.
const UNITS: [(&str, &str); 4] = [
    ("_per_second", " (per second)"),
    ("_seconds", " (seconds)"),
    ("_ratio", " (share)"),
    ("_bytes", " (bytes)"),
];

/// A smaller share reads better as a plain number than as a percentage.
const MIN_PERCENT_SHARE: f64 = 1e-6;
/// A plotted distribution ends where it falls to this share of its peak, on each kind of axis.
const LINEAR_TAIL_CUTOFF: f64 = 1e-4;
const LOG_TAIL_CUTOFF: f64 = 1e-9;
/// More points than a plot has pixels would only swell the file.
const MAX_CURVE_POINTS: usize = 2000;
const MAX_PANELS: usize = 4;

pub struct Results<'a> {
    model: &'a Model,
    sweeps: &'a [Sweep],
    rows: &'a [Row],
    options: &'a Options,
    /// The first answer, whose figures' names stand for all.
    first: &'a Answer,
}

impl Figure {
    fn readable(&self) -> String {
        match self.value {
            None => "-".into(),
            Some(value) if self.key.ends_with("_ratio") && value >= MIN_PERCENT_SHARE => {
                percent(value)
            }
            Some(value) if self.key.ends_with("_seconds") => readable_duration(value),
            Some(value) if self.key.ends_with("_per_second") => format!("{}/s", figure(value, 4)),
            Some(value) if self.key.ends_with("_bytes") => format!("{} B", figure(value, 4)),
            Some(value) => figure(value, 4),
        }
    }
}

impl<'a> Results<'a> {
    pub fn new(
        model: &'a Model,
        sweeps: &'a [Sweep],
        rows: &'a [Row],
        options: &'a Options,
    ) -> Result<Self, String> {
        let first = rows
            .iter()
            .find_map(|row| row.answer.as_ref().ok())
            .ok_or("no point has an answer")?;
        let keys: Vec<_> = first.figures.iter().map(|figure| figure.key).collect();
        match options
            .show
            .iter()
            .find(|key| !keys.contains(&key.as_str()))
        {
            Some(key) => Err(format!(
                "--show: there is no figure {key:?}; choose from {}",
                keys.join(", ")
            )),
            None => Ok(Self {
                model,
                sweeps,
                rows,
                options,
                first,
            }),
        }
    }

    /// Saves the plot if one is asked for, and prints the results and their notes.
    pub fn present(&self) -> Done {
        if let Some(path) = &self.options.plot {
            let plot = if self.options.distribution || self.sweeps.is_empty() {
                self.plot_distributions()
            } else {
                self.plot_sweep()
            };
            plot?.save(path)?;
        }
        if self.options.json {
            return print_json(&self.json());
        }
        print(&match self.options {
            Options { csv: true, .. } => self.grid().iter().map(|row| csv_line(row)).collect(),
            // The plot is the result, and its thousands of points would only bury the figures.
            Options {
                distribution: true,
                plot: None,
                ..
            } => table::render(&self.grid(), 0),
            _ => self.table(),
        })?;
        let mut notes: Vec<String> = self
            .answers()
            .flat_map(|(_, answer)| answer.notes.clone())
            .collect();
        notes.sort();
        notes.dedup();
        notes.extend(self.rows.iter().find_map(|row| {
            Some(format!(
                "No answer at {}: {}",
                self.name(&row.values, 0),
                row.answer.as_ref().err()?
            ))
        }));
        notes.iter().for_each(note);
        Ok(())
    }

    fn answers(&self) -> impl Iterator<Item = (&'a Row, &'a Answer)> {
        self.rows
            .iter()
            .filter_map(|row| Some((row, row.answer.as_ref().ok()?)))
    }

    /// The indices of the figures asked for; or if none were, of the headline ones when `brief`, or
    /// else of all.
    fn shown(&self, brief: bool) -> Vec<usize> {
        let index = |key: &str| {
            self.first
                .figures
                .iter()
                .position(|figure| figure.key == key)
        };
        match &self.options.show[..] {
            [] if brief => self
                .model
                .headline
                .iter()
                .filter_map(|key| index(key))
                .collect(),
            [] => (0..self.first.figures.len()).collect(),
            keys => keys.iter().filter_map(|key| index(key)).collect(),
        }
    }

    /// The swept flags from the `from`th on, with their values.
    fn name(&self, values: &[String], from: usize) -> String {
        self.sweeps
            .iter()
            .zip(values)
            .skip(from)
            .map(|(sweep, value)| format!("{} {value}", sweep.flag.name))
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn swept_keys(&self) -> impl Iterator<Item = String> {
        self.sweeps
            .iter()
            .map(|sweep| sweep.flag.name.replace('-', "_"))
    }

    fn table(&self) -> String {
        if self.sweeps.is_empty() {
            let rows = self
                .shown(false)
                .into_iter()
                .map(|index| &self.first.figures[index]);
            return table::render(
                &rows
                    .map(|figure| vec![figure.label.to_owned(), figure.readable()])
                    .collect::<Vec<_>>(),
                1,
            );
        }
        let shown = self.shown(true);
        let header = self
            .sweeps
            .iter()
            .map(|sweep| sweep.flag.name)
            .chain(shown.iter().map(|&index| self.first.figures[index].label));
        let line = |row: &Row| {
            let cell = |&index: &usize| {
                row.answer
                    .as_ref()
                    .map_or("-".into(), |answer| answer.figures[index].readable())
            };
            row.values
                .iter()
                .cloned()
                .chain(shown.iter().map(cell))
                .collect()
        };
        table::render(
            &std::iter::once(header.map(str::to_owned).collect())
                .chain(self.rows.iter().map(line))
                .collect::<Vec<_>>(),
            0,
        )
    }

    /// Plain numbers under their JSON keys.
    fn grid(&self) -> Vec<Vec<String>> {
        let number = |value: f64| json!(value).to_string().trim_end_matches(".0").to_owned();
        if self.options.distribution {
            let header = self
                .swept_keys()
                .chain(self.model.distribution.keys.map(str::to_owned))
                .collect();
            let points = self.answers().flat_map(|(row, answer)| {
                answer
                    .distribution
                    .iter()
                    .map(move |&(x, y)| [row.values.clone(), vec![number(x), number(y)]].concat())
            });
            return std::iter::once(header).chain(points).collect();
        }
        let shown = self.shown(false);
        let header = self
            .swept_keys()
            .chain(
                shown
                    .iter()
                    .map(|&index| self.first.figures[index].key.to_owned()),
            )
            .collect();
        let line = |row: &Row| {
            let cell = |&index: &usize| {
                row.answer
                    .as_ref()
                    .ok()
                    .and_then(|answer| answer.figures[index].value)
                    .map(number)
                    .unwrap_or_default()
            };
            let swept =
                self.sweeps.iter().zip(&row.values).map(|(sweep, value)| {
                    sweep.number(value).map_or_else(|| value.clone(), number)
                });
            swept.chain(shown.iter().map(cell)).collect()
        };
        std::iter::once(header)
            .chain(self.rows.iter().map(line))
            .collect()
    }

    fn json(&self) -> Value {
        if self.sweeps.is_empty() {
            return self.json_row(&self.rows[0]);
        }
        let keys: Vec<String> = self.swept_keys().collect();
        let rows: Vec<Value> = self.rows.iter().map(|row| self.json_row(row)).collect();
        json!({ "sweep": keys, "rows": rows })
    }

    fn json_row(&self, row: &Row) -> Value {
        let swept = self.sweeps.iter().zip(&row.values).map(|(sweep, value)| {
            sweep
                .number(value)
                .map_or_else(|| json!(value), |number| json!(number))
        });
        let mut object: Map<String, Value> = self.swept_keys().zip(swept).collect();
        let answer = match &row.answer {
            Ok(answer) => answer,
            Err(why) => {
                object.insert("error".into(), json!(why));
                return object.into();
            }
        };
        for index in self.shown(false) {
            let figure = &answer.figures[index];
            object.insert(figure.key.into(), json!(figure.value));
        }
        object.insert("notes".into(), json!(answer.notes));
        if !answer.distribution.is_empty() && self.options.show.is_empty() {
            let [x, y] = self.model.distribution.keys;
            let (xs, ys): (Vec<f64>, Vec<f64>) = answer.distribution.iter().copied().unzip();
            object.insert("distribution".into(), json!({ x: xs, y: ys }));
        }
        object.into()
    }

    fn plot_distributions(&self) -> Result<Plot, String> {
        let depth = if self.options.log_y {
            LOG_TAIL_CUTOFF
        } else {
            LINEAR_TAIL_CUTOFF
        };
        let curve = |(row, answer): (&Row, &Answer)| {
            // The far tail would squeeze the rest into a corner.
            let peak = answer
                .distribution
                .iter()
                .map(|point| point.1)
                .fold(0.0, f64::max);
            let end = answer
                .distribution
                .iter()
                .rposition(|point| point.1 >= peak * depth)
                .map_or(0, |last| last + 1);
            Curve {
                name: format!("{}\n{}", self.name(&row.values, 0), answer.masses)
                    .trim()
                    .to_owned(),
                points: answer.distribution[..end]
                    .iter()
                    .copied()
                    .step_by(end / MAX_CURVE_POINTS + 1)
                    .collect(),
            }
        };
        let [x_label, y_label] = self.model.distribution.labels.map(str::to_owned);
        self.plot(
            x_label,
            vec![Panel {
                y_label,
                logarithmic: self.options.log_y,
                curves: self.answers().map(curve).collect(),
            }],
        )
    }

    fn plot_sweep(&self) -> Result<Plot, String> {
        let across = &self.sweeps[0];
        if across
            .values
            .iter()
            .any(|value| across.number(value).is_none())
        {
            return Err(format!(
                "--plot needs numbers along its x axis; put another --sweep before {}, or add \
                 --distribution",
                across.flag.name
            ));
        }
        let panel = |index: usize| {
            let point = |row: &Row| {
                Some((
                    across.number(&row.values[0])?,
                    row.answer.as_ref().ok()?.figures[index].value?,
                ))
            };
            let curve = |rows: &[Row]| Curve {
                name: self.name(&rows[0].values, 1),
                points: rows.iter().filter_map(point).collect(),
            };
            let Figure { key, label, .. } = self.first.figures[index];
            let unit = UNITS
                .iter()
                .find(|(ending, _)| key.ends_with(ending))
                .map_or("", |(_, unit)| unit);
            Panel {
                y_label: format!("{label}{unit}"),
                logarithmic: self.options.log_y,
                curves: self.rows.chunks(across.values.len()).map(curve).collect(),
            }
        };
        self.plot(
            format!("{}{}", across.flag.name, across.flag.kind.unit()),
            self.shown(true)
                .into_iter()
                .take(MAX_PANELS)
                .map(panel)
                .collect(),
        )
    }

    fn plot(&self, x_label: String, panels: Vec<Panel>) -> Result<Plot, String> {
        match panels[0].curves.len() {
            ..=MAX_CURVES => Ok(Plot {
                title: self.model.about.into(),
                x_label,
                panels,
            }),
            curves => Err(format!(
                "--plot would have {curves} curves, and can tell {MAX_CURVES} apart; sweep fewer \
                 values"
            )),
        }
    }
}

fn csv_line(row: &[String]) -> String {
    let cells: Vec<String> = row.iter().map(|cell| csv_cell(cell)).collect();
    cells.join(",") + "\n"
}

/// A swept value may be any text, such as a file's name, and must not become a spreadsheet's
/// formula.
fn csv_cell(cell: &str) -> String {
    let guard =
        if cell.starts_with(['=', '+', '-', '@', '\t', '\r']) && cell.parse::<f64>().is_err() {
            "'"
        } else {
            ""
        };
    if cell.contains([',', '"', '\n', '\r']) {
        format!("\"{guard}{}\"", cell.replace('"', "\"\""))
    } else {
        format!("{guard}{cell}")
    }
}
