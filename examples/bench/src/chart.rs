//! The speedups as bars on a logarithmic scale.

use crate::harness::Outcome;

const ROW: usize = 20;
/// Where a speedup of 1 lies, and the pixels for each factor of 10.
const EVEN: f64 = 480.0;
const DECADE: f64 = 150.0;

pub(crate) fn draw(outcomes: &[Outcome]) -> String {
    let (height, x) = (ROW * outcomes.len() + 60, |speedup: f64| EVEN + DECADE * speedup.clamp(0.07, 150.0).log10());
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="860" height="{height}" font-family="sans-serif" font-size="12">"#
    );
    svg += "\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n";
    svg +=
        &format!("<text x=\"{EVEN}\" y=\"16\" text-anchor=\"middle\">speedup over the peer (right is faster)</text>\n");
    for mark in [0.1, 1.0, 10.0, 100.0] {
        let (x, bottom) = (x(mark), height - 24);
        svg += &format!(
            "<path d=\"M{x} 26V{bottom}\" stroke=\"#bbb\"/><text x=\"{x}\" y=\"{}\" text-anchor=\"middle\">{mark}×</text>\n",
            height - 8
        );
    }
    for (row, Outcome { case, peer, speedup: [_, speedup, _], .. }) in outcomes.iter().enumerate() {
        let (top, end, colour) = (32 + ROW * row, x(*speedup), if *speedup < 1.0 { "#c8702a" } else { "#2a6fb8" });
        let (left, width, text) = (end.min(EVEN), (end - EVEN).abs(), top + 11);
        svg += &format!("<text x=\"8\" y=\"{text}\">{case} / {peer}</text>");
        svg += &format!("<rect x=\"{left:.1}\" y=\"{top}\" width=\"{width:.1}\" height=\"14\" fill=\"{colour}\"/>");
        svg += &format!("<text x=\"{:.1}\" y=\"{text}\">{speedup:.2}</text>\n", end.max(EVEN) + 5.0);
    }
    svg + "</svg>\n"
}
