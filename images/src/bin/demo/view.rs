//! The layout and the words of the screen.

use redline_images::clip;

use crate::Demo;
use crate::bombs::Bomb;
use crate::canvas::{Canvas, Colour, Font, Rect, blend};
use crate::meters::Meters;
use crate::player::{HISTORY, Player, SchedulingClass};

pub const SIZE: [usize; 2] = [1000, 620];
pub const VIDEO: Rect = Rect::new(MARGIN, 72, clip::WIDTH, clip::HEIGHT);

const MARGIN: usize = 20;
const GAP: usize = 12;
const WIDTH: usize = SIZE[0] - 2 * MARGIN;
const GRAPH: Rect = Rect::new(
    VIDEO.right() + GAP,
    VIDEO.y,
    WIDTH - VIDEO.width - GAP,
    VIDEO.height,
);
const STORY: Rect = Rect::new(MARGIN, VIDEO.bottom() + GAP, WIDTH, 40);
const KEYS: Rect = Rect::new(MARGIN, STORY.bottom() + GAP, WIDTH, 64);
const METERS: Rect = Rect::new(MARGIN, KEYS.bottom() + GAP, WIDTH, 116);

const BACKGROUND: Colour = 0x0e_1116;
const PANEL: Colour = 0x1a_202a;
const LINE: Colour = 0x30_3947;
const GREY: Colour = 0x6b_7789;
const TEXT: Colour = 0xf0_f3f7;
const DIM: Colour = 0xa3_aebd;
const GREEN: Colour = 0x3f_d68a;
const AMBER: Colour = 0xf5_a93c;
const RED: Colour = 0xff_5252;

pub fn draw(canvas: &mut Canvas, demo: &Demo) {
    canvas.fill(Rect::new(0, 0, SIZE[0], SIZE[1]), BACKGROUND);
    canvas.fill(Rect::new(0, 0, SIZE[0], 3), RED);
    let x = canvas.text([MARGIN, 22], Font::TITLE, RED, "Red");
    let x = canvas.text([x, 22], Font::TITLE, TEXT, "line");
    let purpose = "keeps chosen programs responsive, whatever else runs.";
    canvas.text([x + 14, 31], Font::BODY, TEXT, purpose);
    let help = match demo.tour {
        [] if demo.player.has_sound => "A mutes, Q quits",
        [] => "A for sound, Q quits",
        _ => "A tour: F, M, D or S takes over",
    };
    canvas.text(
        [KEYS.right() - Font::SMALL.width(help), 34],
        Font::SMALL,
        DIM,
        help,
    );

    graph(canvas, &demo.player);
    let (colour, sentence) = story(demo);
    canvas.panel(STORY, blend(PANEL, colour, 36));
    let x = STORY.x + STORY.width.saturating_sub(Font::STRONG.width(&sentence)) / 2;
    canvas.text([x, STORY.y + 11], Font::STRONG, colour, &sentence);
    keys(canvas, demo);
    meters(canvas, &demo.meters);
}

fn colour_of(class: SchedulingClass) -> Colour {
    match class {
        SchedulingClass::Reserved => GREEN,
        SchedulingClass::Unreserved | SchedulingClass::NoSpec => RED,
    }
}

/// What is going on, and what to try next.
fn story(demo: &Demo) -> (Colour, String) {
    if let Some(trouble) = &demo.trouble {
        return (AMBER, trouble.clone());
    }
    let class = demo.player.class;
    let sentence = match (class, demo.bombs.iter().any(Bomb::is_running)) {
        (SchedulingClass::Reserved, false) => {
            "The player has the machine to itself. Press F, M or D to attack it."
        }
        (SchedulingClass::Reserved, true) => {
            "Under attack, and protected by one line in spec.tab. Press S to take that line away."
        }
        (SchedulingClass::NoSpec, true) => {
            "Under attack with no spec: the player is one task among many. Press S to give it back."
        }
        (SchedulingClass::NoSpec, false) => {
            "The player has no spec, and no rivals yet. Press F to start a fork bomb."
        }
        (SchedulingClass::Unreserved, _) => {
            "The player has a spec but no reservation: the CPU is full, or reservations are off."
        }
    };
    (colour_of(class), sentence.into())
}

fn graph(canvas: &mut Canvas, player: &Player) {
    const PLOT: Rect = Rect::new(
        GRAPH.x + 38,
        GRAPH.y + 68,
        GRAPH.width - 54,
        GRAPH.height - 98,
    );
    let height_of = |rate: usize| PLOT.bottom() - rate * PLOT.height / clip::FRAME_RATE;
    canvas.panel(GRAPH, PANEL);
    for rate in (0..=clip::FRAME_RATE).step_by(5) {
        let y = height_of(rate);
        canvas.fill(Rect::new(PLOT.x, y, PLOT.width, 1), LINE);
        canvas.text(
            [GRAPH.x + 14, y - 8],
            Font::SMALL,
            DIM,
            &format!("{rate:2}"),
        );
    }
    let y = PLOT.bottom() + 7;
    canvas.text([PLOT.x, y], Font::SMALL, DIM, &format!("-{HISTORY} s"));
    canvas.text(
        [PLOT.right() - Font::SMALL.width("now"), y],
        Font::SMALL,
        DIM,
        "now",
    );
    let x = legend(canvas, [PLOT.x + 80, y], GREEN, "reserved");
    legend(canvas, [x, y], RED, "not reserved");

    let latest = player.history.back();
    let figure = latest.map_or(" -".into(), |snapshot| format!("{:2}", snapshot.rate));
    let x = canvas.text(
        [GRAPH.x + 14, GRAPH.y + 14],
        Font::TITLE,
        colour_of(player.class),
        &figure,
    );
    let unit = format!(" of {} frames a second on time", clip::FRAME_RATE);
    canvas.text([x, GRAPH.y + 23], Font::BODY, TEXT, &unit);

    let Some(latest) = latest else { return };
    let column =
        |time: f64| PLOT.right() - ((latest.time - time) / HISTORY * PLOT.width as f64) as usize;
    for (old, new) in player.history.iter().zip(player.history.iter().skip(1)) {
        let (columns, colour) = (column(old.time)..column(new.time), colour_of(new.class));
        let [from, to] = [old, new].map(|snapshot| height_of(snapshot.rate));
        let along = |step: usize| (from * (columns.len() - step) + to * step) / columns.len();
        for (step, x) in columns.clone().enumerate() {
            let (y, next) = (along(step), along(step + 1));
            canvas.fill(
                Rect::new(x, y, 1, PLOT.bottom() - y),
                blend(PANEL, colour, 56),
            );
            canvas.fill(
                Rect::new(x, y.min(next) - 1, 1, y.abs_diff(next) + 3),
                colour,
            );
        }
    }
}

/// Returns where the next may start.
fn legend(canvas: &mut Canvas, [x, y]: [usize; 2], colour: Colour, label: &str) -> usize {
    canvas.fill(Rect::new(x, y + 3, 10, 10), colour);
    canvas.text([x + 16, y], Font::SMALL, DIM, label) + 18
}

fn keys(canvas: &mut Canvas, demo: &Demo) {
    let names = [
        ("F", "Fork bomb"),
        ("M", "Memory bombs"),
        ("D", "Disk hogs"),
    ];
    for (index, (name, bomb)) in names.into_iter().zip(&demo.bombs).enumerate() {
        let detail = format!("{}: {}", bomb.summary, bomb.status());
        key(
            canvas,
            index,
            name,
            bomb.is_running().then_some(AMBER),
            &detail,
        );
    }
    let player = &demo.player;
    let detail = match (player.class, &player.spec) {
        (_, None) => "none",
        (SchedulingClass::NoSpec, _) => "taken away",
        (_, Some(spec)) => spec,
    };
    let colour = Some(colour_of(player.class));
    key(canvas, names.len(), ("S", "Player's spec"), colour, detail);
}

/// The card of a key, which is lit in a colour while its subject is on.
fn key(
    canvas: &mut Canvas,
    index: usize,
    (letter, name): (&str, &str),
    lit: Option<Colour>,
    detail: &str,
) {
    let width = (KEYS.width - 3 * GAP) / 4;
    let card = Rect::new(KEYS.x + index * (width + GAP), KEYS.y, width, KEYS.height);
    canvas.panel(card, lit.map_or(PANEL, |colour| blend(PANEL, colour, 36)));
    let cap = Rect::new(card.x + 12, card.y + 12, 40, 40);
    canvas.panel(cap, lit.unwrap_or(LINE));
    let ink = if lit.is_some() { BACKGROUND } else { TEXT };
    canvas.text([cap.x + 13, cap.y + 5], Font::TITLE, ink, letter);
    canvas.text([cap.right() + 12, card.y + 13], Font::STRONG, TEXT, name);
    canvas.text(
        [cap.right() + 12, card.y + 36],
        Font::SMALL,
        lit.unwrap_or(DIM),
        detail,
    );
}

fn meters(canvas: &mut Canvas, meters: &Meters) {
    const MIB: f64 = (1 << 20) as f64;
    /// In bytes a second. The disk's bar is full at its peak, or at this if that is more.
    const LEAST_DISK_SCALE: f64 = 30.0 * MIB;
    const BAR: Rect = Rect::new(METERS.x + 90, METERS.y + 34, METERS.width - 400, 14);
    const COLUMNS: [usize; 2] = [METERS.right() - 160, METERS.right() - 16];
    canvas.panel(METERS, PANEL);
    for (right, colour, name) in [
        (COLUMNS[0], GREEN, "interactive"),
        (COLUMNS[1], AMBER, "best-effort"),
    ] {
        legend(
            canvas,
            [right - 16 - Font::SMALL.width(name), METERS.y + 10],
            colour,
            name,
        );
    }
    let total = meters.total_memory();
    let stolen = format!(
        "{:.0}% of the CPU taken by the host",
        100.0 * meters.stolen()
    );
    let x = legend(canvas, [BAR.x, METERS.y + 10], GREY, &stolen);
    let scope = format!("{:.0} MiB of memory, with the page cache", total / MIB);
    canvas.text([x + 10, METERS.y + 10], Font::SMALL, DIM, &scope);
    let disk_scale = meters.disk_peak.max(LEAST_DISK_SCALE);
    let rows = [
        ("CPU", meters.cpu(), 1.0, 0.01, "%"),
        ("Memory", meters.memory(), total, MIB, " MiB"),
        ("Disk", meters.disk(), disk_scale, MIB, " MiB/s"),
    ];
    for (index, (name, values, full, unit, suffix)) in rows.into_iter().enumerate() {
        let y = BAR.y + 26 * index;
        canvas.text([METERS.x + 16, y - 3], Font::STRONG, TEXT, name);
        canvas.fill(Rect { y, ..BAR }, LINE);
        let mut x = BAR.x;
        for ((value, colour), right) in values.into_iter().zip([GREEN, AMBER]).zip(COLUMNS) {
            let width = ((value / full * BAR.width as f64).ceil() as usize).min(BAR.right() - x);
            canvas.fill(Rect::new(x, y, width, BAR.height), colour);
            x += width;
            let figure = format!("{:.1}{suffix}", value / unit);
            canvas.text(
                [right - Font::BODY.width(&figure), y - 3],
                Font::BODY,
                colour,
                &figure,
            );
        }
    }
    let width = ((meters.stolen() * BAR.width as f64) as usize).min(BAR.width);
    canvas.fill(
        Rect::new(BAR.right() - width, BAR.y, width, BAR.height),
        GREY,
    );
}
