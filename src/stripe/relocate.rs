//! Moving live data into a new stripe.
//!
//! The stripe is written first, off to the side, and only then do references turn to it. So no
//! commit waits for a move, or cuts its stripe short.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::capacity::Capacity;
use super::compress::Compressor;
use super::copy::{self, Copied, Located};
use super::data::StripeData;
use super::gather::{Evacuation, Piece, Room};
use super::pack::{coded_bytes, full_stripe_bytes};
use super::record::CodeId;
use super::redirect::{Move, Redirector};
use super::{Allocator, MemoryBudget, Reader, Sealer, Span, StateLock, StripeId, Use};
use crate::code::Code;
use crate::disk::{Fault, Priority};

/// Copies pieces of stripes into one new stripe at a time.
#[derive(new)]
pub struct Relocator {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    reader: Arc<Reader>,
    compressor: Arc<Compressor>,
    sealer: Arc<Sealer>,
    redirector: Arc<Redirector>,
    budget: Arc<MemoryBudget>,
    #[new(default)]
    turn: Mutex<()>,
}

/// How many of these sizes, from the first on, fit into the room.
pub fn count_fitting(mut room: u64, sizes: impl IntoIterator<Item = u32>) -> usize {
    sizes.into_iter().take_while(|&size| room.checked_sub(size.into()).inspect(|&left| room = left).is_some()).count()
}

/// The stripes of which something could not be moved, and why.
pub type Failures = Vec<(StripeId, Fault)>;

impl Relocator {
    /// The most that the next stripe could take, with the memory and the room that there are now.
    pub fn capacity(&self) -> u32 {
        self.next_code().map_or(0, |(_, code)| self.room_in(&code).stored)
    }

    fn next_code(&self) -> Result<(CodeId, Arc<Code>), Fault> {
        self.allocator.next_code(&self.state.read())
    }

    fn room_in(&self, code: &Code) -> Room {
        // What is compressed is in memory twice.
        let memory = self.capacity_by_memory(code, if self.compressor.takes_stored() { 2 } else { 1 });
        Room::new(memory.min(self.capacity_by_room(code)) as u32, memory as u32)
    }

    fn capacity_by_memory(&self, code: &Code, copies: usize) -> u64 {
        full_stripe_bytes(code, u64::MAX, self.budget.share(Use::Upkeep) / copies) as u64
    }

    fn capacity_by_room(&self, code: &Code) -> u64 {
        let Capacity { in_flight_bytes, unit_bytes, .. } = self.allocator.capacity();
        let by_reserve = in_flight_bytes.saturating_sub(self.state.read().unsealed_bytes()) + unit_bytes;
        (self.allocator.full_bytes_in(code) as u64).min(by_reserve).min(self.allocator.space().for_moves)
    }

    /// Whether an inode can be spared for a stripe that ends no other. Without the last ones, none could be merged.
    fn may_splinter(&self, code: &Code, live_bytes: u64) -> bool {
        let has_memory = self.capacity_by_memory(code, 1) >= live_bytes.min(self.capacity_by_room(code) / 2);
        let has_more = self.allocator.space().for_moves > 2 * self.allocator.largest_stripe_bytes();
        !self.allocator.has_few_inodes() || has_memory && has_more
    }

    /// Fills one stripe with what comes next. Bytes that do not decode stay where they are, and so does their stripe.
    /// Returns how many bytes it copied.
    pub fn advance(&self, evacuation: &mut Evacuation) -> Result<u64, Fault> {
        let _turn = self.turn.lock();
        self.redirector.finish_interrupted()?;
        // Part of a stripe would take room and free none.
        let live_bytes = evacuation.current().and_then(|id| self.state.read().stripe(id).ok()?).map(|s| s.live_bytes);
        let least = self.allocator.largest_stripe_bytes().min(live_bytes.unwrap_or(0).into()).max(1);
        if !self.allocator.await_freed_room(|space| space.for_moves >= least) {
            return Err(Fault::NoSpace);
        }
        let code = self.next_code()?;
        let before = evacuation.place;
        let moved = evacuation.gather(&self.state, self.room_in(&code.1)).and_then(|pieces| {
            if evacuation.place.0 == before.0 && !self.may_splinter(&code.1, least) {
                return Err(Fault::NoSpace);
            }
            self.rewrite_in_turn(code.0, pieces)
        });
        let (failures, bytes) = moved.inspect_err(|_| evacuation.place = before)?;
        evacuation.failures.extend(failures);
        self.redirector.settle(&evacuation.passed()[before.0..]).map(|()| bytes)
    }

    /// Empties the stripes as far as they can be.
    pub fn evacuate(&self, stripes: Vec<StripeId>) -> Result<Failures, Fault> {
        let mut evacuation = Evacuation::of(stripes);
        while evacuation.current().is_some() {
            self.advance(&mut evacuation)?;
        }
        Ok(evacuation.failures)
    }

    /// Moves pieces that add up to no more than the [`Relocator::capacity`]. It also returns how many bytes it copied.
    pub fn rewrite(&self, mut pieces: Vec<Piece>) -> Result<(Failures, u64), Fault> {
        let _turn = self.turn.lock();
        self.redirector.finish_interrupted()?;
        pieces.sort_by_key(|piece| (piece.span.stripe, piece.span.offset));
        // Pieces that overlap hold shared bytes, which are copied once.
        pieces.dedup_by(|Piece { span: next, .. }, Piece { span, .. }| {
            let overlaps = next.stripe == span.stripe && next.offset < span.end();
            overlaps.then(|| span.len = span.len.max(next.end() - span.offset)).is_some()
        });
        // A narrower tier may have come next since then.
        let (id, code) = self.next_code()?;
        let room = self.allocator.full_bytes_in(&code) as u64;
        pieces.truncate(count_fitting(room, pieces.iter().map(|piece| piece.span.len)));
        self.rewrite_in_turn(id, pieces)
    }

    /// Waits for the stripes that are being written now, of new bytes or of moved ones.
    pub fn await_writes(&self) {
        self.sealer.await_writes();
        if self.state.read().is_moving() {
            drop(self.turn.lock());
        }
    }

    /// Ends what a crash left of a move, and says whether there was any.
    pub fn finish_interrupted(&self) -> Result<bool, Fault> {
        self.turn.try_lock().map_or(Ok(false), |_turn| self.redirector.finish_interrupted())
    }

    fn rewrite_in_turn(&self, code: CodeId, pieces: Vec<Piece>) -> Result<(Failures, u64), Fault> {
        let pieces = Located::all(&self.state, &pieces);
        let bytes = pieces.iter().map(Located::moved_bytes).sum();
        let mut state = self.state.write_if_open()?;
        let id = state.totals.next_stripe;
        state.totals.next_stripe.0 += 1;
        // Before the reading, so that writers leave it its room meanwhile.
        state.moving = Some((id, bytes as u32));
        drop(state);
        let result = self.copy_to(id, code, &pieces, bytes);
        self.state.write().moving = None;
        result.map(|failures| (failures, bytes as u64))
    }

    fn copy_to(&self, id: StripeId, code: CodeId, pieces: &[Located], bytes: usize) -> Result<Failures, Fault> {
        let mut memory = self.budget.charge(Use::Upkeep, coded_bytes(&*self.state.read().code_by_id(code)?, bytes));
        let window_bytes = self.budget.portion(Use::UpkeepReads).clamp(1, u32::MAX as usize / 2);
        let window_memory = self.budget.charge(Use::Upkeep, window_bytes.min(bytes));
        let mut data = StripeData::new(bytes);
        let mut read = copy::read(&self.reader, &self.compressor, pieces, window_bytes as u32, &mut data);
        drop(window_memory);
        if read.is_empty() {
            return Ok(Failures::new());
        }
        read.sort_by_key(|copied| copied.piece.owner);
        data.arrange(read.iter().map(|copied| copied.place.clone()));
        let stretches: Vec<_> = read.iter().flat_map(|copied| copied.stretches.iter().copied()).collect();
        let anew = stretches.iter().filter(|(_, form)| form.position().is_some());
        memory.resize(memory.bytes() + anew.map(|&(len, _)| len as usize).sum::<usize>());
        let packed = self.compressor.repack(Arc::new(data), &stretches, Located::stored_bytes(pieces));
        drop(self.state.write_if_open()?);
        let written = self.sealer.write_stripe(id, code, &packed, Priority::Background);
        drop((packed.data, memory));
        self.allocator.measure();
        let mut end = 0;
        let moves = read.iter().map(|Copied { piece: Piece { span, .. }, .. }| {
            end += span.len;
            Move { from: *span, to: Span { stripe: id, offset: end - span.len, len: span.len } }
        });
        self.redirector.redirect(written?, &packed.sizes, &moves.collect::<Vec<_>>())
    }
}
