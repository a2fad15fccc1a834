//! The results as one HTML page that loads nothing else. `maud` escapes all text.

mod plot;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::host::Host;
use crate::results::{ExperimentResult, Results, Row, number};

/// A browser is to run and fetch nothing for the page, whatever is in it.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn render(results: &Results) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { "Redline benchmarks" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                h1 { "Redline benchmarks" }
                (setting(results))
                (summary(&results.experiments))
                @for result in &results.experiments { (section(result)) }
            }
        }
    };
    page.into_string()
}

fn setting(results: &Results) -> Markup {
    let host @ Host { cpu, cores, .. } = &results.host;
    html! {
        p {
            "Redline " (results.redline) " on " (cores) " cores of " (cpu) " with "
            (number(host.memory_gib)) " GiB, Linux " (host.linux) " and " (host.kvm) " KVM"
            @if host.is_virtual { ", itself in a VM" }
            ". " @if host.has_display { "There was a display." } @else { "There was no display." }
            " Runs of each experiment: " (results.runs) "."
            @if results.quick {
                strong { " This is a quick run: times are an eighth of those below, and sizes a fifth." }
            }
            @if results.brief {
                strong { " This is a brief run: no load lasts more than 6 s, whatever the text says." }
            }
        }
        p.aside {
            "A figure is the median of its samples, with their range. The control, "
            code { "--disable all" } ", is the same kernel with fair CPU shares, one memory policy "
            "and one disk queue. The guest has one vCPU and 1 GiB unless the text says otherwise. "
            "On the host's Linux the programs share one core; under SCHED_DEADLINE, which Linux "
            "refuses to a confined task, they and the load have all cores. In the guest a frame "
            "counts if it reaches the monitor's display before the next is due. On Linux there is "
            "no display, and the player's word is taken."
        }
    }
}

fn verdict(result: &ExperimentResult, text: &str) -> Markup {
    let class = result.verdict.to_string().replace(' ', "-");
    html! { span class=(class) { (text) } }
}

fn summary(results: &[ExperimentResult]) -> Markup {
    let brief = |result: &ExperimentResult, row: Option<&Row>| match row.map(|row| row.spread) {
        Some(Some(spread)) => format!("{} {}", number(spread.median), result.metric.unit),
        Some(None) => "none".into(),
        None => String::new(),
    };
    html! {
        table {
            tr { th { "experiment" } th { "figure" } th { "Redline" } th { "control" } th { "Linux at its best" } th { "verdict" } }
            @for result in results {
                @let control = result.systems.iter().find(|row| row.system.ends_with(" all"));
                @let linux = best_linux(result);
                tr {
                    td { a href={ "#" (result.name) } { (result.name) } }
                    td { (result.metric.name) }
                    td { (brief(result, result.systems.first())) }
                    td { (brief(result, control)) }
                    td { (brief(result, linux)) (wins(linux)) }
                    td.verdict { (verdict(result, &result.verdict.to_string())) }
                }
            }
        }
    }
}

fn best_linux(result: &ExperimentResult) -> Option<&Row> {
    let sign = if result.metric.higher_is_better {
        1.0
    } else {
        -1.0
    };
    let merit = |row: &Row| row.spread.map_or(f64::MIN, |spread| sign * spread.median);
    let rows = (result.systems.iter()).filter(|row| row.system.starts_with("Linux"));
    rows.max_by(|a, b| merit(a).total_cmp(&merit(b)))
}

fn wins(row: Option<&Row>) -> Markup {
    html! { @if row.is_some_and(|row| row.beats_redline) { " " span.wins { "Linux wins" } } }
}

fn section(result: &ExperimentResult) -> Markup {
    html! {
        h2 id=(result.name) { (result.title) " " code { (result.name) } }
        p { (result.method) }
        @if let Some(paper) = result.paper { blockquote { "The paper: " (paper) } }
        p { "Redline: " (verdict(result, &result.conclusion())) }
        @for svg in plot::plots(result) { (PreEscaped(svg)) }
        table {
            tr { th { "system" } th { (result.metric.name) } th { "also" } }
            @for row in &result.systems {
                tr {
                    td { (row.system) }
                    td.figure { (row.figure(result.metric.unit)) (wins(Some(row))) }
                    td.remarks { (row.remarks().join("; ")) }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Options;
    use crate::results::Outcome;
    use crate::results::tests::{result, values};

    #[test]
    fn what_the_guest_says_stays_text() {
        let mut results = Results::new(&Options {
            names: Vec::new(),
            quick: false,
            brief: false,
            runs: 1,
            out: "".into(),
        });
        let said = Outcome::Failed("killed /<script>alert(1)</script>\x1b[2J".into());
        (results.experiments).push(result("speed-clock", values(&[1.0, 2.0]), said));
        let page = render(&results);
        assert!(page.contains("killed /&lt;script&gt;") && !page.contains("<script"));
        assert!(page.contains("<svg"));
        assert!(!results.experiments[0].to_string().contains('\x1b'));
    }
}
