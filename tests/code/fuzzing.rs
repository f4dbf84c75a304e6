//! No bytes make `Code::from_bytes`, or the code that it returns, panic, hang or take much memory.

use fastrand::Rng;
use plyfs::code::{Code, Symbol};

use crate::heap::peak_bytes;
use crate::stored::verify_as_documented;
use crate::stripe::Stripe;
use crate::{families, whole_columns};

const MOST_BYTES_TO_READ: usize = 16 << 20;
const MOST_BYTES_TO_PLAN: usize = 64 << 20;

/// Reads `bytes` within the bound on memory. A refusal allocates in proportion to the input.
fn read(bytes: &[u8]) -> Option<Code> {
    let (code, peak) = peak_bytes(|| Code::from_bytes(bytes).ok());
    let most = if code.is_some() { MOST_BYTES_TO_READ } else { 1024 + 4 * bytes.len() };
    assert!(peak <= most, "{peak} bytes to read {}", bytes.len());
    assert!(code.as_ref().is_none_or(|code| code.to_bytes() == bytes));
    code
}

/// A code that was never proved may fail to decode, but what it does decode must be right.
fn exercise(code: &Code, rng: &mut Rng) -> usize {
    let lost = whole_columns(code, rng.choose_multiple(0..code.columns(), code.parity()));
    let (wanted, peak) = peak_bytes(|| {
        code.encoder();
        let beyond = code.undecodable(&lost);
        let wanted: Vec<Symbol> = lost.iter().filter(|&symbol| !beyond.contains(symbol)).collect();
        code.plan(&wanted, &lost).unwrap();
        wanted
    });
    assert!(peak <= MOST_BYTES_TO_PLAN, "{peak} bytes to plan for {code:?}");
    Stripe::random(code, 1).recover(&wanted, &lost);
    lost.iter().count() - wanted.len()
}

/// The header of a stored form that plyfs would never choose.
#[derive(Clone, Copy)]
struct Forgery {
    groups: usize,
    /// Columns in a group.
    local: usize,
    w: usize,
    planes: usize,
    /// Each adds w + 1 rows.
    layers: usize,
    checks: usize,
}

impl Forgery {
    fn information_symbols(&self) -> usize {
        self.layers * self.groups * self.local * self.w
    }

    /// XOR strands on random patterns, with a random modulus and factors that `mask` thins out.
    fn bytes(&self, mask: u8, rng: &mut Rng) -> Vec<u8> {
        let Self { groups, local, w, planes, layers, checks } = *self;
        let (n, data) = (groups * local, self.information_symbols() - checks);
        let k = rng.usize(n.saturating_sub(4).max(w)..n);
        let mut bytes = vec![1, rng.u8(..2), 1];
        bytes.extend([n, k, local - 1, w, groups, planes].map(|number| number as u8));
        bytes.extend([layers * (w + 1), data].iter().flat_map(|&count| (count as u16).to_le_bytes()));
        for layer in 0..layers {
            let pattern = rng.choose_multiple(0..local, w + 1);
            for strand in 0..n {
                for (position, column) in pattern.iter().enumerate() {
                    bytes.push((strand / local * local + (strand + column) % local) as u8);
                    bytes.extend(((layer * (w + 1) + position) as u16).to_le_bytes());
                }
            }
        }
        bytes.extend(vec![1; w]);
        bytes.extend((0..planes * (1 + data * checks)).map(|_| rng.u8(..) & mask));
        bytes
    }
}

#[test]
fn damaged_bytes_give_an_error_or_a_code_that_never_decodes_wrongly() {
    let rng = &mut Rng::with_seed(4);
    let originals: Vec<_> = families().map(|code| code.to_bytes()).collect();
    let (mut accepted, mut refused) = (0, 0);
    for original in &originals {
        for _ in 0..1000 {
            let mut bytes = original.clone();
            for _ in 0..rng.usize(1..4) {
                let reach = if rng.u8(..8) == 0 { bytes.len() } else { bytes.len().min(20) };
                let at = rng.usize(..reach);
                match rng.u8(..8) {
                    0 => bytes.truncate(at + 1),
                    1 => bytes.insert(at, rng.u8(..)),
                    2 => bytes.extend(rng.choice(&originals).unwrap().iter().skip(at)),
                    3 => bytes[at..].iter_mut().take(4).for_each(|byte| *byte = 0xff),
                    4 | 5 => bytes[at] = rng.u8(..9),
                    _ => bytes[at] ^= 1 << rng.u8(..8),
                }
            }
            match read(&bytes) {
                None => refused += 1,
                Some(_) if bytes == *original => {}
                Some(code) => {
                    exercise(&code, rng);
                    accepted += 1;
                }
            }
        }
    }
    assert!(accepted > 100 && refused > 10_000, "{accepted}, {refused}");
}

#[test]
fn forged_codes_with_weak_factors_and_no_field_never_decode_wrongly() {
    let rng = &mut Rng::with_seed(5);
    let mut incomplete = 0;
    for _ in 0..400 {
        let local = rng.usize(3..7);
        let mut forgery = Forgery {
            groups: rng.usize(1..3),
            local,
            w: rng.usize(1..local),
            planes: rng.choice([1, 1, 2, 4, 7, 8]).unwrap(),
            layers: rng.usize(1..3),
            checks: 0,
        };
        forgery.checks = rng.usize(..forgery.information_symbols().min(9));
        let bytes = forgery.bytes(rng.choice([0, 1, 1, 0xff]).unwrap(), rng);
        let code = read(&bytes).expect("it is well formed");
        verify_as_documented(&bytes, &Stripe::random(&code, 1));
        incomplete += usize::from(exercise(&code, rng) > 0);
    }
    assert!((50..350).contains(&incomplete), "{incomplete}");
}

#[test]
fn the_largest_forms_stay_within_bounds_and_larger_ones_are_refused() {
    let rng = &mut Rng::with_seed(6);
    for (local, planes, layers, checks, fits) in [
        (4, 1, 512, 0, true),
        (4, 1, 513, 0, false),
        (24, 1, 178, 176, true),
        (24, 1, 178, 175, false),
        (24, 1, 74, 1024, true),
        (24, 1, 74, 1025, false),
        (24, 73, 65, 1, true),
        (24, 73, 66, 1, false),
        (24, 73, 5, 14, true),
        (24, 73, 5, 15, false),
        (24, 146, 1, 1, false),
        (25, 1, 1, 1, false),
    ] {
        let forgery = Forgery { groups: 1, local, w: 1, planes, layers, checks };
        let code = read(&forgery.bytes(0xff, rng));
        assert_eq!(code.is_some(), fits, "{planes} planes, {layers} layers, {checks} checks");
        if let Some(code) = code {
            exercise(&code, rng);
        }
    }
}
