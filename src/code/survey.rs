//! The codes on offer for a number of disks, and the bounds to hold them against. Nothing is built.

use super::blueprint::Blueprint;
use super::limits::{MAX_COLUMNS, MAX_PARITY};
use super::request::Shape;
use super::{CodeError, CodeRequest, Design, Figures};

/// The parities that a survey shows when none is asked for.
const USUAL_PARITIES: [usize; 3] = [1, 2, 3];

/// A code, and whether files can be stored with it.
#[derive(Clone, Debug)]
pub(crate) struct Candidate {
    pub figures: Figures,
    pub mountable: bool,
}

impl From<Blueprint> for Candidate {
    fn from(blueprint: Blueprint) -> Self {
        Self { mountable: blueprint.layout.is_ok(), figures: blueprint.figures }
    }
}

/// A place on the trade-off between space and repair traffic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Point {
    /// Bytes stored for each byte of data: nα / K.
    pub overhead: f64,
    /// What one repair reads, as a fraction of the data: dβ / K. Reed-Solomon reads 1.
    pub bandwidth: f64,
}

impl From<&Figures> for Point {
    fn from(figures: &Figures) -> Self {
        let overhead = 1.0 / figures.usable;
        Self { overhead, bandwidth: overhead * figures.repair_reads / figures.n as f64 }
    }
}

/// A request's own code and its neighbours.
pub(crate) struct Survey {
    request: CodeRequest,
    disks: usize,
    shape: Shape,
    /// The code that the request means.
    pub chosen: Candidate,
}

impl Survey {
    /// Unlike `Code::choose`, this lets the paper's own design span more than 24 disks.
    pub fn new(request: &CodeRequest, disks: usize) -> Result<Self, CodeError> {
        let wide = request.needs_wide_stripe()
            || request.design == Some(Design::Complete)
            || request.design.is_none() && request.parity > Some(MAX_PARITY);
        let chosen = Blueprint::for_request(request, disks, wide)?;
        Ok(Self { request: request.clone(), disks, shape: chosen.shape, chosen: chosen.into() })
    }

    /// The codes worth a look. A given parity shows every w; otherwise each usual parity shows a
    /// few around its default.
    pub fn sensible_codes(&self) -> Vec<Candidate> {
        let Shape { n, design, .. } = self.shape;
        let (fixed_w, fixed_parity) = (self.request.w.is_some(), self.request.parity.or(self.request.k).is_some());
        let mut parities = vec![self.shape.parity()];
        if !fixed_parity {
            parities.extend(USUAL_PARITIES.iter().filter(|&&parity| 2 * parity <= n));
            parities.sort_unstable();
            parities.dedup();
        }
        let mut codes = Vec::new();
        for parity in parities {
            let request = CodeRequest { parity: Some(parity), design: Some(design), ..self.request.clone() };
            let Ok(shape) = request.shape(self.disks, n > MAX_COLUMNS) else {
                continue;
            };
            let widths = if fixed_w {
                shape.w..=shape.w
            } else if fixed_parity {
                1..=shape.max_w()
            } else {
                let usual = Blueprint::with_default_w(shape).shape.w;
                usual.saturating_sub(2).max(usual.min(2))..=shape.max_w().min(usual + 1)
            };
            let mut most_usable = 0.0;
            for w in widths {
                // A code that reads more and stores no more is of no use to anyone.
                let code = Candidate::from(Blueprint::new(Shape { w, ..shape }));
                if code.figures.usable > most_usable || code.figures == self.chosen.figures {
                    most_usable = code.figures.usable.max(most_usable);
                    codes.push(code);
                }
            }
        }
        codes
    }

    /// The codes of a design with the chosen n, k and d, for every w. Empty if the design has none.
    pub fn family(&self, design: Design) -> Vec<Figures> {
        let Shape { n, .. } = self.shape;
        if design == Design::Compact && (n > MAX_COLUMNS || self.shape.parity() > MAX_PARITY) {
            return Vec::new();
        }
        let figures = |w| Blueprint::new(Shape { w, design, ..self.shape }).figures;
        (1..=self.shape.max_w()).map(figures).collect()
    }

    /// The corners of the cut-set bound for the chosen n, k and d, from the minimum-storage point to
    /// the minimum-bandwidth point.
    pub fn cut_set_bound(&self) -> Vec<Point> {
        let Shape { n, k, d, .. } = self.shape;
        // With β = 1, a column brings no more news than it stores, nor than comes from helpers
        // that have not been read yet. Helpers are in its own group.
        let news = |alpha: usize, column: usize| alpha.min(d.saturating_sub(column % self.shape.group_columns()));
        let corner = |alpha: usize| {
            let data = (0..k).map(|column| news(alpha, column)).sum::<usize>() as f64;
            Point { overhead: (n * alpha) as f64 / data, bandwidth: d as f64 / data }
        };
        (d + 1 - self.shape.max_w()..=d).map(corner).collect()
    }
}

impl Figures {
    /// The figures of the code that `request` means, without building it.
    ///
    /// They are also given for codes too large to mount. For the complete design, the stripe spans
    /// all the disks that are not spare, up to 255.
    pub fn of(request: &CodeRequest, disks: usize) -> Result<Self, CodeError> {
        Survey::new(request, disks).map(|survey| survey.chosen.figures)
    }
}
