//! Draws storage overhead against repair reads, as SVG.

use crate::code::{Design, Figures, Point, Survey};

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 480.0;
/// The edges of the plotting area.
const LEFT: f64 = 76.0;
const RIGHT: f64 = 736.0;
const TOP: f64 = 52.0;
const BOTTOM: f64 = 420.0;
/// The top of the vertical axis, a little above Reed-Solomon's 100 %.
const MOST_BANDWIDTH: f64 = 1.08;
/// The room that each code's label gets, across and down.
const LABEL_ROOM: Pixel = (56.0, 22.0);

const BOUND_LINE: &str = r##"fill="none" stroke="#222" stroke-width="1.5""##;
const SHARING_LINE: &str = r##"fill="none" stroke="#777" stroke-width="1.5" stroke-dasharray="6 4""##;
const GRID_LINE: &str = r##"fill="none" stroke="#e4e4e4""##;
/// Keeps text readable where a line runs through it.
const HALO: &str = r##"stroke="#fff" stroke-width="4" paint-order="stroke""##;

/// How a kind of point is drawn: the radius of its circle, and its paint.
#[derive(Clone, Copy)]
struct Marker(f64, &'static str);

const COMPACT: Marker = Marker(4.0, r##"fill="#0b62c4""##);
const COMPLETE: Marker = Marker(5.0, r##"fill="none" stroke="#0b8a5a" stroke-width="1.5""##);
const CHOSEN: Marker = Marker(9.0, r##"fill="none" stroke="#d9480f" stroke-width="2""##);
const LANDMARK: Marker = Marker(3.0, r##"fill="#222""##);

type Pixel = (f64, f64);

struct Canvas {
    elements: Vec<String>,
    /// The ends of the horizontal axis.
    overheads: (f64, f64),
}

impl Canvas {
    fn at(&self, point: Point) -> Pixel {
        let across = (point.overhead - self.overheads.0) / (self.overheads.1 - self.overheads.0);
        (LEFT + across * (RIGHT - LEFT), BOTTOM - point.bandwidth / MOST_BANDWIDTH * (BOTTOM - TOP))
    }

    fn line(&mut self, pixels: &[Pixel], paint: &str) {
        let points: Vec<String> = pixels.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        self.elements.push(format!(r#"<polyline points="{}" {paint}/>"#, points.join(" ")));
    }

    fn mark(&mut self, (x, y): Pixel, Marker(radius, paint): Marker) {
        self.elements.push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}" {paint}/>"#));
    }

    /// `text` must hold nothing that XML needs escaped.
    fn text(&mut self, (x, y): Pixel, anchor: &str, text: &str) {
        self.elements.push(format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" {HALO}>{text}</text>"#));
    }

    fn axes(&mut self) {
        let (least, most) = self.overheads;
        let steps = [0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0];
        let step = steps.into_iter().find(|step| (most - least) / step <= 12.0).unwrap_or(50.0);
        for tick in (least / step).ceil() as u32..=(most / step) as u32 {
            let overhead = (f64::from(tick) * step * 100.0).round() / 100.0;
            let (x, _) = self.at(Point { overhead, bandwidth: 0.0 });
            self.line(&[(x, TOP), (x, BOTTOM)], GRID_LINE);
            self.text((x, BOTTOM + 19.0), "middle", &overhead.to_string());
        }
        for percent in (0..=100).step_by(20) {
            let (_, y) = self.at(Point { overhead: least, bandwidth: f64::from(percent) / 100.0 });
            self.line(&[(LEFT, y), (RIGHT, y)], GRID_LINE);
            self.text((LEFT - 8.0, y + 4.0), "end", &format!("{percent} %"));
        }
        let across = "storage overhead: bytes stored for each byte of data";
        self.text(((LEFT + RIGHT) / 2.0, BOTTOM + 44.0), "middle", across);
        self.elements.push(r#"<g transform="rotate(-90)">"#.into());
        let up = "repair bandwidth: share of the data read for one disk";
        self.text((-(TOP + BOTTOM) / 2.0, 20.0), "middle", up);
        self.elements.push("</g>".into());
    }

    /// The cut-set bound with its ends and the line between those. Returns where "MBR" is written.
    fn landmarks(&mut self, bound: &[Point]) -> Pixel {
        let corners: Vec<Pixel> = bound.iter().map(|&point| self.at(point)).collect();
        let (msr, mbr) = (corners[0], corners[corners.len() - 1]);
        self.line(&corners, BOUND_LINE);
        self.line(&[msr, mbr], SHARING_LINE);
        self.mark(msr, LANDMARK);
        self.text((msr.0 - 11.0, msr.1 + 4.0), "end", "MSR");
        self.mark(mbr, LANDMARK);
        let name = (mbr.0 - 2.0, mbr.1 - 12.0);
        self.text(name, "start", "MBR");
        name
    }

    fn reed_solomon(&mut self, point: Point) {
        let (x, y) = self.at(point);
        self.mark((x, y), LANDMARK);
        self.text((x - 12.0, y - 12.0), "start", "Reed-Solomon");
    }

    /// Writes w beside as many codes as have room, starting with `chosen`.
    fn label(&mut self, codes: &[&Figures], chosen: &Figures, mbr_name: Pixel) {
        let mut taken: Vec<Pixel> = Vec::new();
        // The middle of the left edge of everything that a label must not cover.
        let mut obstacles: Vec<Pixel> = codes.iter().map(|&code| self.at(code.into())).collect();
        obstacles.push((mbr_name.0, mbr_name.1 - 4.0));
        for code in [chosen].iter().chain(codes) {
            let (x, y) = self.at(Point::from(*code));
            let is_clear = |other: &Pixel| (other.0 - x).abs() > LABEL_ROOM.0 || (other.1 - y).abs() > LABEL_ROOM.1;
            let is_covered = |other: &Pixel| (8.0..LABEL_ROOM.0).contains(&(other.0 - x)) && (other.1 - y).abs() < 11.0;
            if taken.is_empty() || taken.iter().all(is_clear) && !obstacles.iter().any(is_covered) {
                taken.push((x, y));
                self.text((x + 13.0, y + 4.0), "start", &format!("w = {}", code.w));
            }
        }
    }

    /// Goes below `lowest`, the lowest point drawn, if there is room, else at the top.
    fn legend(&mut self, markers: &[(Marker, String)], lowest: Point) {
        let height = 21.0 * (markers.len() + 2) as f64 + 12.0;
        let fits_below = self.at(lowest).1 + height + 16.0 < BOTTOM;
        let x = RIGHT - 272.0;
        let mut y = if fits_below { BOTTOM + 10.0 - height } else { TOP + 44.0 };
        let frame = r##"width="274" fill="#fff" stroke="#ccc""##;
        self.elements.push(format!(r#"<rect x="{}" y="{}" height="{height}" {frame}/>"#, x - 12.0, y - 16.0));
        for (marker, name) in markers {
            self.mark((x + 13.0, y), *marker);
            self.text((x + 36.0, y + 4.0), "start", name);
            y += 21.0;
        }
        for (paint, name) in [(SHARING_LINE, "space sharing of MSR and MBR"), (BOUND_LINE, "cut-set bound")] {
            self.line(&[(x, y), (x + 26.0, y)], paint);
            self.text((x + 36.0, y + 4.0), "start", name);
            y += 21.0;
        }
    }
}

pub fn draw(survey: &Survey) -> String {
    let chosen = &survey.chosen.figures;
    let bound = survey.cut_set_bound();
    let reed_solomon = Point { overhead: chosen.n as f64 / chosen.k as f64, bandwidth: 1.0 };
    let families = [(Design::Complete, COMPLETE), (Design::Compact, COMPACT)]
        .map(|(design, marker)| (design, marker, survey.family(design)));
    let codes = || families.iter().flat_map(|(_, _, codes)| codes);

    let most = codes().map(Point::from).chain(bound.iter().copied()).map(|point| point.overhead).fold(0.0, f64::max);
    let margin = 0.1 * (most - reed_solomon.overhead).max(0.5);
    let mut canvas = Canvas { elements: Vec::new(), overheads: (reed_solomon.overhead - margin, most + 1.3 * margin) };

    let Figures { n, k, d, groups, .. } = chosen;
    let groups = if *groups > 1 { format!(", {groups} groups") } else { String::new() };
    let title = format!("Space against repair reads: n = {n}, k = {k}, d = {d}{groups}");
    canvas.elements.push(format!(r#"<text x="{LEFT}" y="32" font-size="17">{title}</text>"#));
    canvas.axes();
    let mbr_name = canvas.landmarks(&bound);
    canvas.reed_solomon(reed_solomon);

    let mut legend = Vec::new();
    for (design, marker, codes) in families.iter().filter(|(_, _, codes)| !codes.is_empty()) {
        codes.iter().for_each(|code| canvas.mark(canvas.at(code.into()), *marker));
        legend.push((*marker, format!("layered codes, {design} design")));
    }
    canvas.mark(canvas.at(chosen.into()), CHOSEN);
    legend.push((CHOSEN, format!("chosen: w = {}, {:.1} % usable", chosen.w, 100.0 * chosen.usable)));
    canvas.label(&codes().filter(|code| code.design == chosen.design).collect::<Vec<_>>(), chosen, mbr_name);
    canvas.legend(&legend, bound[bound.len() - 1]);

    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13" fill="#222">
<title>{title}</title>
<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>
{}
</svg>
"##,
        canvas.elements.join("\n")
    )
}
