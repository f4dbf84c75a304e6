//! A code as bytes. This is on-disk format: see "Codes" in `docs/format.md`.

use super::checks::Checks;
use super::layout::Layout;
use super::limits::{self, MAX_ALPHA, MAX_COLUMNS, MAX_DATA_SYMBOLS, MAX_PARITY};
use super::request::Shape;
use super::{BLOCK_BYTES, CodeError, CodeRequest, Design, Outer, Symbol, gabidulin, inner};
use crate::gf::Extension;

const VERSION: u8 = 1;
const SYMBOL_BYTES: usize = 3;

fn inner_matrix(shape: &Shape) -> impl Iterator<Item = u8> {
    let row = |parity| (0..shape.w).map(move |position| inner::factor(parity, position));
    (0..shape.gamma()).flat_map(row)
}

pub(super) fn write(layout: &Layout, checks: &Checks) -> Vec<u8> {
    let shape = &layout.shape;
    let mut bytes = vec![VERSION, u8::from(shape.design == Design::Complete)];
    bytes.push(u8::from(shape.outer == Outer::Gabidulin));
    bytes.extend([shape.n, shape.k, shape.d, shape.w, shape.groups, checks.planes()].map(|n| n as u8));
    for count in [layout.alpha, checks.data_symbols()] {
        bytes.extend((count as u16).to_le_bytes());
    }
    for symbol in layout.symbols() {
        bytes.push(symbol.column as u8);
        bytes.extend(symbol.row.to_le_bytes());
    }
    bytes.extend(inner_matrix(shape));
    bytes.extend(checks.field().reduction());
    for symbol in 0..checks.data_symbols() {
        bytes.extend(checks.factors(symbol));
    }
    bytes
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), CodeError> {
    if holds { Ok(()) } else { Err(CodeError::Malformed(otherwise)) }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], CodeError> {
        self.0.split_off(..len).ok_or(CodeError::Malformed("it is cut short"))
    }

    /// A little-endian number of `len` bytes.
    fn number(&mut self, len: usize) -> Result<usize, CodeError> {
        Ok(self.take(len)?.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    fn one_of<T: Copy>(&mut self, kinds: [T; 2]) -> Result<T, CodeError> {
        kinds.get(self.number(1)?).copied().ok_or(CodeError::Malformed("its kind is unknown"))
    }

    fn shape(&mut self) -> Result<Shape, CodeError> {
        let design = Some(self.one_of([Design::Compact, Design::Complete])?);
        let outer = Some(self.one_of([Outer::Matrix, Outer::Gabidulin])?);
        let n = self.number(1)?;
        let mut next = || self.number(1).map(Some);
        let (k, d, w, groups) = (next()?, next()?, next()?, next()?);
        let request = CodeRequest { k, d, w, groups, design, outer, ..Default::default() };
        let shape = request.shape_over(n).ok();
        shape
            .filter(|shape| n <= MAX_COLUMNS && shape.parity() <= MAX_PARITY)
            .ok_or(CodeError::Malformed("its parameters are impossible"))
    }
}

pub(super) fn read(bytes: &[u8]) -> Result<(Layout, Checks), CodeError> {
    let mut reader = Reader(bytes);
    require(reader.number(1)? == usize::from(VERSION), "its version is unknown")?;
    let shape = reader.shape()?;
    let (planes, alpha, data_symbols) = (reader.number(1)?, reader.number(2)?, reader.number(2)?);
    let most_planes = if shape.outer == Outer::Gabidulin { gabidulin::MAX_DEGREE } else { 1 };
    require(planes <= most_planes && BLOCK_BYTES.is_multiple_of(planes), "its field is unknown")?;
    require(alpha <= MAX_ALPHA && (1..=MAX_DATA_SYMBOLS).contains(&data_symbols), "its size is impossible")?;

    let symbol = |bytes: &[u8]| Symbol { column: bytes[0].into(), row: u16::from_le_bytes([bytes[1], bytes[2]]) };
    let symbols = reader.take(shape.n * alpha * SYMBOL_BYTES)?.chunks_exact(SYMBOL_BYTES);
    let layout = Layout::new(shape, alpha, symbols.map(symbol).collect())
        .ok_or(CodeError::Malformed("its strands do not tile the stripe"))?;
    // The planner relies on an MDS inner code, and comparing is quicker than proving.
    let stored_inner = reader.take(shape.gamma() * shape.w)?.iter().copied();
    require(stored_inner.eq(inner_matrix(&shape)), "its inner code is unknown")?;

    let count = layout.information_symbols().checked_sub(data_symbols);
    let count = count
        .filter(|&count| limits::outer_fits(data_symbols, count, planes))
        .ok_or(CodeError::Malformed("its outer code has an impossible size"))?;
    let field = Extension::new(reader.take(planes)?.to_vec());
    require(reader.0.len() == data_symbols * count * planes, "its length is wrong")?;
    let mut checks = Checks::new(field, data_symbols, count);
    for symbol in 0..data_symbols {
        checks.set_factors(symbol, reader.take(count * planes)?);
    }
    Ok((layout, checks))
}
