//! The targets as a bar chart on a logarithmic scale.

use crate::report::{Target, figure};

const ROW: usize = 26;
const LEFT: f64 = 560.0;
/// Pixels for each doubling.
const OCTAVE: f64 = 52.0;

fn x(ratio: f64) -> f64 {
    LEFT + OCTAVE * (ratio.clamp(0.25, 32.0).log2() + 2.0)
}

pub fn svg(targets: &[Target]) -> String {
    let (top, bottom) = (56, 56 + targets.len() * ROW);
    let mut parts = vec![
        format!(r#"<svg xmlns="http://www.w3.org/2000/svg" width="1000" height="{}" font-family="sans-serif" font-size="13">"#, bottom + 12),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        r#"<text x="12" y="22" font-weight="bold">How many times as fast as its peer deltalock is (log scale; the tick is the target)</text>"#.to_owned(),
    ];
    for ratio in [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0] {
        let (x, colour) = (x(ratio), if ratio == 1.0 { "#333" } else { "#ddd" });
        parts.push(format!(r#"<path d="M{x} {top}V{bottom}" stroke="{colour}"/>"#));
        parts
            .push(format!(r#"<text x="{x}" y="{}" text-anchor="middle">{ratio}×</text>"#, top - 6));
    }
    for (target, y) in targets.iter().zip((top + 5..).step_by(ROW)) {
        let (from, to) = (x(target.ratio.min(1.0)), x(target.ratio.max(1.0)));
        let colour = if target.ratio >= target.must { "#2b7bba" } else { "#d1603d" };
        let (Target { work, peer, .. }, base, label) =
            (target, y + 13, to.max(x(target.must)) + 6.0);
        parts.extend([
            format!(
                r#"<text x="{}" y="{base}" text-anchor="end">{work}, against {peer}</text>"#,
                LEFT - 10.0
            ),
            format!(
                r#"<rect x="{from:.1}" y="{y}" width="{:.1}" height="16" fill="{colour}"/>"#,
                to - from
            ),
            format!(
                r#"<path d="M{:.1} {}v20" stroke="black" stroke-width="2"/>"#,
                x(target.must),
                y - 2
            ),
            format!(r#"<text x="{label:.1}" y="{base}">{}×</text>"#, figure(target.ratio)),
        ]);
    }
    parts.join("\n") + "\n</svg>\n"
}
