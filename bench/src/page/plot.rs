//! An experiment's plots, as SVG. All of their text is the catalogue's.

use std::iter;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::experiment::Curve;
use crate::results::{ExperimentResult, Row, Spread, number};

const WIDTH: u32 = 1000;
const FONT: (&str, u32) = ("sans-serif", 16);
const GRID: RGBColor = RGBColor(0xe3, 0xe6, 0xea);
/// Redline's is red. The others are Okabe and Ito's, which stay apart for the colour-blind.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0xd1, 0x24, 0x2f),
    RGBColor(0x55, 0x55, 0x55),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0xcc, 0x79, 0xa7),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// The medians as bars, and then the curves if there are any.
pub fn plots(result: &ExperimentResult) -> Vec<String> {
    let height = 50 + 26 * result.systems.len() as u32;
    let plots = [
        svg(height, |area| bars(area, result)),
        svg(300, |area| curves(area, result)),
    ];
    plots.into_iter().flatten().collect()
}

fn svg(height: u32, draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, (WIDTH, height)).into_drawing_area();
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(text)
}

/// Room for the greatest of `values`, on an axis from 0.
fn extent(values: impl Iterator<Item = f64>) -> Result<f64> {
    let most = values.reduce(f64::max).context("nothing to plot")?;
    Ok(if most > 0.0 { most * 1.05 } else { 1.0 })
}

/// Each sample is a dot on its system's bar.
fn bars(area: &Area, result: &ExperimentResult) -> Result<()> {
    let rows = &result.systems;
    let right = extent(rows.iter().filter_map(|row| Some(row.spread?.most)))?;
    let mut chart = ChartBuilder::on(area)
        .margin_left(190)
        .margin_right(30)
        .x_label_area_size(45)
        .build_cartesian_2d(0.0..right, rows.len() as f64..0.0)?;
    (chart.configure_mesh())
        .disable_y_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style(FONT)
        .x_label_formatter(&|&value| number(value))
        .x_desc(format!(
            "{} {}",
            result.metric.name,
            bracket(result.metric.unit)
        ))
        .draw()?;
    for ((place, row), colour) in (0..).map(f64::from).zip(rows).zip(COLOURS) {
        let (_, top) = chart.backend_coord(&(0.0, place));
        area.draw(&Text::new(row.system.as_str(), (0, top + 7), FONT))?;
        let bar = |it: Spread| [(0.0, place + 0.15), (it.median, place + 0.85)];
        let fill = colour.mix(0.6).filled();
        chart.draw_series(row.spread.map(|it| Rectangle::new(bar(it), fill)))?;
        let dot = |value| Circle::new((value, place + 0.5), 3, colour.filled());
        chart.draw_series(row.samples.iter().map(|sample| dot(sample.value)))?;
    }
    Ok(())
}

fn bracket(unit: &str) -> String {
    match unit {
        "" => String::new(),
        _ => format!("({unit})"),
    }
}

/// One of a system's curves, over all of its samples.
struct Band {
    label: String,
    colour: RGBColor,
    dashed: bool,
    points: Vec<(f64, Spread)>,
}

/// The samples' points are matched by their order.
fn bands(row: &Row, colour: RGBColor) -> impl Iterator<Item = Band> {
    let band = move |(index, curve): (usize, &Curve)| {
        let spread = |(place, &(x, _)): (usize, &(f64, f64))| {
            let curves = row.samples.iter().filter_map(|it| it.curves.get(index));
            let values = curves.filter_map(|curve| Some(curve.points.get(place)?.1));
            let x = if curve.axes.logarithmic { x.log10() } else { x };
            (x, Spread::of(&values.collect::<Vec<_>>()))
        };
        Band {
            label: format!("{} {}", row.system, bracket(curve.name)),
            colour,
            dashed: index > 0,
            points: curve.points.iter().enumerate().map(spread).collect(),
        }
    };
    let first = row.samples.first().into_iter();
    first.flat_map(|it| &it.curves).enumerate().map(band)
}

/// A line is the median of the samples, and the shade around it their range.
fn curves(area: &Area, result: &ExperimentResult) -> Result<()> {
    let samples = result.systems.iter().flat_map(|row| &row.samples);
    let axes = (samples.flat_map(|sample| &sample.curves).next())
        .context("there is no curve")?
        .axes;
    let rows = result.systems.iter().zip(COLOURS);
    let bands: Vec<Band> = rows.flat_map(|(row, colour)| bands(row, colour)).collect();
    let points = || bands.iter().flat_map(|band| &band.points);
    let (right, top) = (
        extent(points().map(|point| point.0))?,
        extent(points().map(|point| point.1.most))?,
    );
    let mut chart = ChartBuilder::on(area)
        .margin_top(15)
        .margin_right(290)
        .x_label_area_size(45)
        .y_label_area_size(70)
        .build_cartesian_2d(0.0..right, 0.0..top)?;
    let x_label = |&x: &f64| match axes.logarithmic {
        true => number(10f64.powf(x).round()),
        false => number(x),
    };
    (chart.configure_mesh())
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style(FONT)
        .x_labels(if axes.logarithmic {
            right as usize + 1
        } else {
            10
        })
        .y_labels(6)
        .x_label_formatter(&x_label)
        .y_label_formatter(&|&y| number(y))
        .x_desc(axes.x)
        .y_desc(axes.y)
        .draw()?;
    // Redline goes last, so that it lies on top.
    for (place, band) in bands.iter().enumerate().rev() {
        let along = |y: fn(&Spread) -> f64| band.points.iter().map(move |(x, it)| (*x, y(it)));
        let outline = along(|it| it.most).chain(along(|it| it.least).rev());
        let shade = Polygon::new(outline.collect::<Vec<_>>(), band.colour.mix(0.15));
        chart.draw_series(iter::once(shade))?;
        let (line, stroke) = (along(|it| it.median), band.colour.stroke_width(2));
        let (left, middle) = (WIDTH as i32 - 280, 25 + 22 * place as i32);
        let key = [(left, middle), (left + 26, middle)];
        if band.dashed {
            chart.draw_series(DashedLineSeries::new(line, 6, 4, stroke))?;
            area.draw(&plotters::element::DashedPathElement::new(
                key, 6, 4, stroke,
            ))?;
        } else {
            chart.draw_series(LineSeries::new(line, stroke))?;
            area.draw(&PathElement::new(key, stroke))?;
        }
        area.draw(&Text::new(
            band.label.as_str(),
            (left + 32, middle - 7),
            FONT,
        ))?;
    }
    Ok(())
}
