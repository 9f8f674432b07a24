//! Line plots as SVG: panels stacked over one x axis.

use std::path::Path;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use crate::units::figure;

/// One for each colour.
pub const MAX_CURVES: usize = 7;
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; MAX_CURVES] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const FONT: &str = "sans-serif";
const WIDTH: u32 = 860;
const LEGEND_WIDTH: u32 = 190;
/// A logarithmic axis shows at most this far below its top.
const MIN_LOG_RATIO: f64 = 1e-12;
/// Values beyond these are left out, since scaling an axis to them would overflow.
const MAX_VALUE: f64 = 1e300;
const MIN_LOG_VALUE: f64 = 1e-290;
/// The most labels on a y axis.
const MAX_Y_LABELS: usize = 8;
/// A logarithmic axis that spans fewer powers of ten has labels between them too.
const FEW_DECADES: f64 = 2.7;

pub struct Plot {
    pub title: String,
    pub x_label: String,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    pub y_label: String,
    pub logarithmic: bool,
    pub curves: Vec<Curve>,
}

pub struct Curve {
    /// For the legend, in one line or several.
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

type Drawn = Result<(), Box<dyn std::error::Error>>;

impl Plot {
    pub fn save(&self, path: &Path) -> Result<(), String> {
        if path
            .extension()
            .is_none_or(|extension| !extension.eq_ignore_ascii_case("svg"))
        {
            return Err(format!(
                "--plot writes SVG, so {} must end in .svg",
                path.display()
            ));
        }
        let mut svg = String::new();
        self.draw(&mut svg)
            .map_err(|error| format!("cannot draw the plot: {error}"))?;
        std::fs::write(path, svg)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let panel_height = if self.panels.len() == 1 { 420 } else { 250 };
        let page =
            SVGBackend::with_string(svg, (WIDTH, 40 + panel_height * self.panels.len() as u32))
                .into_drawing_area();
        page.fill(&WHITE)?;
        let areas = page
            .margin(8, 0, 0, 0)
            .titled(&self.title, (FONT, 21))?
            .split_evenly((self.panels.len(), 1));
        let all_points = self.panels.iter().flat_map(Panel::points);
        let (left, right) = bounds(all_points.map(|(x, _)| x)).ok_or("there is nothing to show")?;
        let x = left..if right > left { right } else { left + 1.0 };
        let has_legend = self
            .panels
            .iter()
            .flat_map(|panel| &panel.curves)
            .any(|curve| !curve.name.is_empty());
        for (area, panel) in areas.iter().zip(&self.panels) {
            let (area, legend) = area.split_horizontally(if has_legend {
                WIDTH - LEGEND_WIDTH
            } else {
                WIDTH - 15
            });
            let (low, high) = bounds(panel.points().map(|(_, y)| y)).unwrap_or((1.0, 1.0));
            if panel.logarithmic {
                let floor = low.min(high / 10.0).max(high * MIN_LOG_RATIO);
                let y = floor..high * 1.5;
                let y = y.clone().log_scale().with_key_points(logarithmic_ticks(y));
                panel.draw(&area, &self.x_label, x.clone(), y, floor)?;
            } else {
                panel.draw(
                    &area,
                    &self.x_label,
                    x.clone(),
                    low.min(0.0)..if high > 0.0 { high * 1.05 } else { 1.0 },
                    f64::MIN,
                )?;
            }
            panel.draw_legend(&legend)?;
        }
        Ok(page.present()?)
    }
}

impl Panel {
    fn draw_legend(&self, area: &DrawingArea<SVGBackend, Shift>) -> Drawn {
        const TOP: i32 = 24;
        const LINE_HEIGHT: i32 = 20;
        let mut y = TOP;
        for (curve, colour) in self.curves.iter().zip(COLOURS) {
            if curve.name.is_empty() {
                continue;
            }
            area.draw(&PathElement::new([(0, y), (22, y)], colour.stroke_width(3)))?;
            for line in curve.name.lines() {
                area.draw(&Text::new(line, (28, y - 6), (FONT, 16)))?;
                y += LINE_HEIGHT;
            }
        }
        Ok(())
    }

    /// The points that can be drawn.
    fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.curves
            .iter()
            .flat_map(|curve| &curve.points)
            .copied()
            .filter(|&(_, y)| y < MAX_VALUE && (y > MIN_LOG_VALUE || !self.logarithmic))
    }

    fn draw<Y>(
        &self,
        area: &DrawingArea<SVGBackend, Shift>,
        x_label: &str,
        x: std::ops::Range<f64>,
        y: Y,
        floor: f64,
    ) -> Drawn
    where
        Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let mut chart = ChartBuilder::on(area)
            .margin(10)
            .margin_right(24)
            .x_label_area_size(44)
            .y_label_area_size(84)
            .build_cartesian_2d(x, y)?;
        let label = |value: &f64| figure(*value, 6);
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 17))
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .y_labels(MAX_Y_LABELS)
            .x_desc(x_label)
            .y_desc(&self.y_label)
            .draw()?;
        for (curve, colour) in self.curves.iter().zip(COLOURS.iter().cycle()) {
            // A point with no value leaves a gap, since a line across it would show values that
            // never were.
            for run in curve
                .points
                .split(|(_, y)| !(floor..MAX_VALUE).contains(y))
                .filter(|run| !run.is_empty())
            {
                let dot = if run.len() == 1 || curve.points.len() < 3 {
                    3
                } else {
                    0
                };
                chart.draw_series(
                    LineSeries::new(run.iter().copied(), colour.stroke_width(2)).point_size(dot),
                )?;
            }
        }
        Ok(())
    }
}

/// Powers of ten, thinned if there are many, and with their doubles and fivefolds if there are few.
fn logarithmic_ticks(range: std::ops::Range<f64>) -> Vec<f64> {
    let decades = (range.end / range.start).log10();
    let multiples: &[f64] = if decades < FEW_DECADES {
        &[1.0, 2.0, 5.0]
    } else {
        &[1.0]
    };
    let powers = (range.start.log10().floor() as i32..=range.end.log10().floor() as i32).rev();
    let powers = powers.step_by((decades / MAX_Y_LABELS as f64).ceil().max(1.0) as usize);
    let ticks = powers.flat_map(|power| {
        multiples
            .iter()
            .map(move |multiple| multiple * 10f64.powi(power))
    });
    ticks.filter(|tick| range.contains(tick)).collect()
}

fn bounds(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    values
        .map(|value| (value, value))
        .reduce(|(low, high), (value, _)| (low.min(value), high.max(value)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drawn(logarithmic: bool, points: &[(f64, f64)]) -> String {
        let curves = vec![Curve {
            name: String::new(),
            points: points.to_vec(),
        }];
        let panels = vec![Panel {
            y_label: "y".into(),
            logarithmic,
            curves,
        }];
        let mut svg = String::new();
        Plot {
            title: "t".into(),
            x_label: "x".into(),
            panels,
        }
        .draw(&mut svg)
        .unwrap();
        svg
    }

    #[test]
    fn a_narrow_logarithmic_axis_has_labels_between_its_powers() {
        let svg = drawn(true, &[(0.0, 17.0), (1.0, 360.0)]);
        for label in ["20", "50", "100", "200", "500"] {
            assert!(
                svg.contains(&format!(">\n{label}\n<")),
                "no {label} in {svg}"
            );
        }
    }

    #[test]
    fn a_missing_value_breaks_the_line() {
        let lines = |middle| {
            let svg = drawn(
                false,
                &[
                    (0.0, 1.0),
                    (1.0, 2.0),
                    (2.0, middle),
                    (3.0, 2.0),
                    (4.0, 1.0),
                ],
            );
            svg.matches("stroke=\"#0072B2\"").count()
        };
        assert_eq!(lines(3.0), 1);
        assert_eq!(lines(f64::NAN), 2);
    }
}
