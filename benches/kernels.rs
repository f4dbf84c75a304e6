//! The coding kernels on one core, beside ISA-L's Reed-Solomon 6+2.
//!
//! `cargo bench --bench kernels` needs ISA-L's shared library (Debian: `libisal2`), which is loaded
//! at run time. With `PLYFS_KERNEL=avx2` or `ssse3`, both sides are held to those instructions.
//!
//! Every contender works through the same 40 MiB, in symbols of about 1 MiB, and then through
//! 640 MiB, which no cache holds. Contenders take turns, each ratio is taken within a round, and
//! time is the thread's processor time.

use std::ffi::{CStr, c_int, c_void};
use std::process::ExitCode;
use std::time::Duration;

use plyfs::code::{BLOCK_BYTES, Code, CodeRequest, Design, Outer, Plan, kernel_name};

const SYMBOL_BYTES: usize = 256 * BLOCK_BYTES;
const WORKING_SETS_IN_SYMBOLS: [usize; 2] = [40, 640];
const ROUNDS: usize = 15;
const LEAST_TIME_PER_TURN: Duration = Duration::from_millis(40);

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

#[derive(Clone, Copy)]
struct Isal {
    init_tables: InitTables,
    encode_data: EncodeData,
}

impl Isal {
    fn load(encode_name: &CStr) -> Option<Self> {
        // SAFETY: the names are C strings, and the types are those in ISA-L's `erasure_code.h`.
        unsafe {
            let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW).as_mut()?;
            let mut find = |name: &CStr| libc::dlsym(library, name.as_ptr());
            Some(Self {
                init_tables: std::mem::transmute::<*mut c_void, Option<InitTables>>(find(c"ec_init_tables"))?,
                encode_data: std::mem::transmute::<*mut c_void, Option<EncodeData>>(find(encode_name))?,
            })
        }
    }

    /// A product of 6 symbols with `rows` rows: 2 to encode, 1 to repair. ISA-L's speed does not
    /// depend on the factors.
    fn work(self, rows: usize, counted: usize) -> Work {
        let matrix: Vec<u8> = (2..).take(6 * rows).collect();
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: there are 6 × `rows` factors, and 32 bytes of table for each.
        unsafe { (self.init_tables)(6, rows as c_int, matrix.as_ptr(), tables.as_mut_ptr()) };
        let run = move |inputs: &[&[u8]], outputs: &mut [&mut [u8]]| {
            let from: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
            let to: Vec<_> = outputs.iter_mut().map(|output| output.as_mut_ptr()).collect();
            let len = inputs[0].len() as c_int;
            // SAFETY: `Work::speed` passes 6 inputs and `rows` outputs, all of one length.
            unsafe { (self.encode_data)(len, 6, rows as c_int, tables.as_ptr(), from.as_ptr(), to.as_ptr()) }
        };
        Work { stripe: 8, inputs: 6, outputs: rows, counted, run: Box::new(run) }
    }
}

type Run = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]])>;

/// One operation on a stripe. Sizes are in symbols.
struct Work {
    stripe: usize,
    inputs: usize,
    outputs: usize,
    /// What its speed counts: the data when encoding, the rebuilt symbols when repairing.
    counted: usize,
    run: Run,
}

impl Work {
    fn of(code: &Code, plan: std::sync::Arc<Plan>, counted: usize) -> Self {
        Self {
            stripe: code.columns() * code.alpha(),
            inputs: plan.reads().len(),
            outputs: plan.outputs().len(),
            counted,
            run: Box::new(move |inputs, outputs| plan.run(inputs, outputs)),
        }
    }

    fn encode(code: &Code) -> Self {
        Self::of(code, code.encoder(), code.data_symbols())
    }

    fn repair(code: &Code, columns: usize) -> Self {
        let mut lost = code.symbol_set();
        (0..columns).for_each(|column| lost.insert_column(column));
        let plan = code.plan(&lost.iter().collect::<Vec<_>>(), &lost).expect("within the parity");
        Self::of(code, plan, columns * code.alpha())
    }

    /// GB/s over as many stripes as `memory` holds. A stripe larger than that has smaller symbols.
    fn speed(&self, memory: &mut [u8]) -> f64 {
        let symbol_bytes = SYMBOL_BYTES.min(memory.len() / self.stripe / BLOCK_BYTES * BLOCK_BYTES);
        let mut pass = || {
            let stripes = memory.chunks_exact_mut(self.stripe * symbol_bytes);
            let bytes = stripes.len() * self.counted * symbol_bytes;
            for stripe in stripes {
                let (inputs, outputs) = stripe.split_at_mut(self.inputs * symbol_bytes);
                let inputs: Vec<_> = inputs.chunks(symbol_bytes).collect();
                let mut outputs: Vec<_> = outputs.chunks_mut(symbol_bytes).take(self.outputs).collect();
                (self.run)(&inputs, &mut outputs);
            }
            bytes
        };
        // The first pass replaces what the previous contender left in the caches.
        pass();
        let (start, mut bytes) = (thread_time(), 0);
        while thread_time() - start < LEAST_TIME_PER_TURN {
            bytes += pass();
        }
        bytes as f64 / (thread_time() - start).as_secs_f64() / 1e9
    }
}

/// Processor time used by this thread, which leaves out what other programs take.
fn thread_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a live `timespec` for the call to fill.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "the thread's clock cannot be read");
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The least, the median and the most.
fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}

fn compare(name: &str, ours: &Work, peer_name: &str, peer: &Work, memory: &mut [u8]) {
    let rounds: Vec<_> = (0..ROUNDS).map(|_| (ours.speed(memory), peer.speed(memory))).collect();
    let [_, our_speed, _] = spread(rounds.iter().map(|round| round.0).collect());
    let [_, peer_speed, _] = spread(rounds.iter().map(|round| round.1).collect());
    let [least, ratio, most] = spread(rounds.iter().map(|(ours, peer)| ours / peer).collect());
    println!(
        "  {name:<36}{our_speed:>6.2} GB/s   {peer_name:<7}{peer_speed:>6.2} GB/s   \
         {ratio:.3} × ({least:.3} to {most:.3})"
    );
}

fn main() -> ExitCode {
    let encode_name = match kernel_name() {
        "avx2" => c"ec_encode_data_avx2",
        "ssse3" => c"ec_encode_data_sse",
        "scalar" => c"ec_encode_data_base",
        _ => c"ec_encode_data",
    };
    let Some(isal) = Isal::load(encode_name) else {
        eprintln!("cannot load {encode_name:?} from libisal.so.2; install ISA-L (Debian: libisal2)");
        return ExitCode::FAILURE;
    };
    println!("plyfs's {} kernel beside ISA-L's {encode_name:?}", kernel_name());
    println!("medians of {ROUNDS} rounds; targets: encode 0.5 ×, repair of one column 2 ×");

    let code = |request| Code::choose(&request, 8).expect("a code for 8 disks");
    let layered = |design, outer| code(CodeRequest { design: Some(design), outer: Some(outer), ..Default::default() });
    let default = code(CodeRequest::default());
    let plain = code(CodeRequest { d: Some(6), w: Some(6), ..Default::default() });

    for symbols in WORKING_SETS_IN_SYMBOLS {
        let mut allocation = vec![0; symbols * SYMBOL_BYTES + 64];
        fastrand::fill(&mut allocation);
        let aligned = allocation.as_ptr().align_offset(64);
        let memory = &mut allocation[aligned..][..symbols * SYMBOL_BYTES];
        println!("\n{symbols} MiB:");
        for (name, ours, peer) in [
            ("encode (8, 6, 7, 4)", Work::encode(&default), isal.work(2, 6)),
            ("repair one column", Work::repair(&default, 1), isal.work(1, 1)),
            ("repair two columns", Work::repair(&default, 2), isal.work(2, 2)),
            ("encode Reed-Solomon (8, 6, 6, 6)", Work::encode(&plain), isal.work(2, 6)),
        ] {
            compare(name, &ours, "ISA-L", &peer, memory);
        }
        // Gabidulin codes are bound by arithmetic, so the working set makes no difference to them.
        if symbols == WORKING_SETS_IN_SYMBOLS[0] {
            for design in [Design::Compact, Design::Complete] {
                let [ours, peer] = [Outer::Gabidulin, Outer::Matrix].map(|outer| layered(design, outer));
                let name = format!("encode Gabidulin, {design}");
                compare(&name, &Work::encode(&ours), "matrix", &Work::encode(&peer), memory);
                let name = format!("repair two, Gabidulin, {design}");
                compare(&name, &Work::repair(&ours, 2), "matrix", &Work::repair(&peer, 2), memory);
            }
        }
    }
    ExitCode::SUCCESS
}
