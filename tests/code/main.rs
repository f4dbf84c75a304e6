//! The codes, through their public API.

mod choosing;
mod decoding;
mod fuzzing;
mod heap;
mod oracle;
mod paper;
mod plan_command;
mod stored;
mod stripe;

use plyfs::code::{Code, CodeRequest, SymbolSet};

/// Reads a request written like `parity=2 w=3 design=complete`.
fn request(text: &str) -> CodeRequest {
    let mut request = CodeRequest::default();
    for (name, value) in text.split_whitespace().map(|pair| pair.split_once('=').unwrap()) {
        let number = || Some(value.parse().unwrap());
        match name {
            "parity" => request.parity = number(),
            "k" => request.k = number(),
            "d" => request.d = number(),
            "w" => request.w = number(),
            "spare" => request.spare = number(),
            "groups" => request.groups = number(),
            "design" => request.design = Some(value.parse().unwrap()),
            "outer" => request.outer = Some(value.parse().unwrap()),
            _ => panic!("no parameter is called {name}"),
        }
    }
    request
}

/// The code as a mount would have it: chosen, stored and read back.
fn code(disks: usize, text: &str) -> Code {
    let chosen = Code::choose(&request(text), disks).unwrap_or_else(|error| panic!("{disks} disks, {text}: {error}"));
    let read_back = Code::from_bytes(&chosen.to_bytes()).unwrap();
    assert_eq!(read_back.figures(), chosen.figures());
    read_back
}

/// Small codes of every family.
fn families() -> impl Iterator<Item = Code> {
    [
        (3, ""),
        (6, ""),
        (8, ""),
        (8, "k=6 d=6 w=6"),
        (7, "k=4 d=4 w=2"),
        (8, "k=4 d=6 w=3"),
        (5, "parity=4"),
        (6, "design=complete k=4 d=4 w=2"),
        (6, "design=complete k=3 d=4 w=3"),
        (6, "design=complete k=4 w=3"),
        (5, "design=complete k=3 w=1"),
        (8, "outer=gabidulin"),
        (6, "outer=gabidulin k=3 d=4 w=2"),
        (5, "outer=gabidulin k=2 d=3 w=1"),
        (5, "outer=gabidulin design=complete k=3 w=2"),
        (8, "groups=2 w=2"),
        (9, "groups=3 parity=4"),
        (8, "groups=2 design=complete outer=gabidulin parity=3 w=2"),
        (10, "groups=2 parity=3 d=3 w=2"),
    ]
    .into_iter()
    .map(|(disks, text)| code(disks, text))
}

/// Every set of `size` of `columns` columns.
fn column_sets(columns: usize, size: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last| column_sets(last, size - 1).into_iter().map(move |set| [set, vec![last]].concat());
    (0..columns).flat_map(ending_in).collect()
}

fn whole_columns(code: &Code, columns: impl IntoIterator<Item = usize>) -> SymbolSet {
    let mut set = code.symbol_set();
    columns.into_iter().for_each(|column| set.insert_column(column));
    set
}
