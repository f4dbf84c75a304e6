//! Defaults, capacity and refusals.

use plyfs::code::{Code, CodeError, CodeRequest, Design, Figures, Outer};

use crate::{code, request};

#[test]
fn defaults_follow_the_number_of_disks() {
    for (disks, text, expected) in [
        (3, "", (3, 2, 2, 2)),
        (4, "", (4, 3, 3, 2)),
        (5, "", (5, 3, 4, 2)),
        (6, "", (6, 4, 5, 3)),
        (8, "", (8, 6, 7, 4)),
        (12, "", (12, 10, 11, 5)),
        (24, "", (24, 22, 23, 9)),
        (100, "", (24, 22, 23, 9)),
        (13, "spare=1 w=4", (12, 10, 11, 4)),
        (8, "d=5", (8, 5, 5, 4)),
        (3, "parity=2", (3, 1, 2, 1)),
        (8, "groups=2", (8, 6, 3, 3)),
        (30, "groups=5", (20, 18, 3, 3)),
    ] {
        let Figures { n, k, d, w, .. } = code(disks, text).figures();
        assert_eq!((n, k, d, w), expected, "{disks} disks, {text}");
    }
}

#[test]
fn the_default_code_has_its_figures_in_json() {
    let figures = code(8, "").figures();
    let json = serde_json::to_string(&figures).unwrap();
    assert_eq!(
        json,
        r#"{"n":8,"k":6,"d":7,"w":4,"groups":1,"design":"compact","outer":"matrix","alpha":5,"#.to_owned()
            + r#""beta":2.857142857142857,"K":29,"usable":0.725,"repair_reads":4.0}"#
    );
    assert_eq!(serde_json::from_str::<Figures>(&json).unwrap(), figures);
    let binary = postcard::to_stdvec(&figures).unwrap();
    assert_eq!(postcard::from_bytes::<Figures>(&binary).unwrap(), figures);
}

#[test]
fn compact_codes_hold_at_least_what_the_best_single_layer_does() {
    let rows: Vec<&str> = include_str!("compact.tsv").lines().skip(1).collect();
    assert_eq!(rows.len(), 62);
    for row in rows {
        let numbers: Vec<usize> = row.split('\t').map(|number| number.parse().unwrap()).collect();
        let [n, k, d, w, alpha, data] = numbers[..] else { panic!("bad row {row}") };
        let code = code(n, &format!("k={k} d={d} w={w}"));
        let layers = code.alpha() / alpha;
        assert!(layers >= 1 && code.data_symbols() >= layers * data, "{row}: {code:?}");
    }
}

#[test]
fn layers_are_added_where_one_wastes_much() {
    for (disks, expected) in [(5, (6, 17)), (6, (8, 31)), (7, (4, 19)), (8, (5, 29))] {
        let code = code(disks, "");
        assert_eq!((code.alpha(), code.data_symbols()), expected, "{disks} disks");
    }
}

#[test]
fn reed_solomon_is_one_plain_strand() {
    let code = code(8, "k=6 d=6 w=6");
    assert_eq!((code.alpha(), code.data_symbols(), code.encoder().outputs().len()), (1, 6, 2));
}

#[test]
fn one_data_symbol_is_given_up_where_no_search_could_keep_it() {
    // Here the outer code would have to be MDS on 10,626 losses at once. Its full K would be 420.
    assert_eq!(Figures::of(&request("parity=4 w=20"), 24).unwrap().data_symbols, 419.into());
}

#[test]
fn every_pool_has_a_default_code_at_every_parity_and_it_is_the_one_planned() {
    for disks in 3..=24 {
        for parity in 1..=4.min(disks - 1) {
            let text = format!("parity={parity}");
            assert_eq!(Ok(code(disks, &text).figures()), Figures::of(&request(&text), disks));
        }
    }
}

#[test]
fn every_compact_code_is_found() {
    for n in 3..=24usize {
        for k in n.saturating_sub(4).max(1)..n {
            for (d, w) in (k..n).flat_map(|d| (1..=k).map(move |w| (d, w))) {
                assert_eq!(code(n, &format!("k={k} d={d} w={w}")).parity(), n - k);
            }
        }
    }
}

#[test]
fn choosing_twice_gives_the_same_code() {
    assert_eq!(code(20, "parity=3").to_bytes(), code(20, "parity=3").to_bytes());
}

#[test]
fn refusals_name_the_cause_and_the_next_step() {
    for (disks, text, cause, advice) in [
        (2, "", "at least 3, not 2", "give more disks"),
        (8, "parity=0", "--parity 0 is impossible", "from 1 to 4"),
        (8, "parity=5", "--parity 5 is impossible", "from 1 to 4"),
        (3, "parity=3", "--parity 3 is impossible", "from 1 to 2"),
        (8, "k=8", "-k 8 is impossible", "from 4 to 7"),
        (8, "k=6 parity=1", "means parity 2, not 1", "only one of"),
        (8, "d=8", "-d 8 is impossible", "to 7"),
        (8, "k=6 d=5", "-d 5 is impossible", "from 6 to 7"),
        (8, "w=7", "-w 7 is impossible", "from 1 to 6"),
        (8, "w=0", "-w 0 is impossible", "from 1 to 6"),
        (8, "spare=6", "--spare 6 is impossible", "from 0 to 5"),
        (8, "groups=0", "--groups 0 is impossible", "from 1 to 4"),
        (8, "groups=3", "do not make 3 equal groups", "change --groups"),
        (8, "groups=2 d=7", "3 others of its group", "to 3"),
        (30, "k=28 design=compact", "at most 24 columns", "--parity"),
        (12, "design=complete w=5", "α = 2772", "--parity 2 -d 11 -w 5`, with α = 6"),
        (61, "k=55 d=60 w=5", "α = 5461512", "--parity 4 -d 23 -w 5`"),
        (8, "design=complete outer=gabidulin w=3", "gabidulin outer code", "--outer matrix"),
    ] {
        let message = Code::choose(&request(text), disks).unwrap_err().to_string();
        let (_, next_step) = message.split_once("; ").unwrap();
        assert!(message.contains(cause) && next_step.contains(advice), "{text}: {message}");
    }
    assert!("fast".parse::<Design>().unwrap_err().to_string().ends_with("use compact or complete"));
}

#[test]
fn any_request_gets_a_code_that_keeps_the_limits_or_an_error() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut built = 0;
    for _ in 0..1500 {
        let mut number = || match rng.u8(..20) {
            0 => rng.choice([23, 24, 60, 254, 255, 256, usize::MAX]),
            1..8 => Some(rng.usize(..8)),
            _ => None,
        };
        let [parity, k, d, w, spare, groups, disks] = std::array::from_fn(|_| number());
        let (design, outer) = (rng.choice([Design::Compact, Design::Complete]), Some(Outer::Matrix));
        let request = CodeRequest { parity, k, d, w, spare, groups, design, outer };
        let disks = disks.unwrap_or(rng.usize(3..10));
        let planned = Figures::of(&request, disks);
        match Code::choose(&request, disks) {
            Ok(code) => {
                assert!(code.columns() <= 24 && code.parity() <= 4 && code.alpha() <= 1024);
                assert!(code.to_bytes().len() <= 1 << 20);
                assert!(disks > 24 || planned == Ok(code.figures()), "{request:?} on {disks}");
                built += 1;
            }
            Err(error) => assert!(!matches!(error, CodeError::Unproved { .. }), "{request:?} on {disks}"),
        }
    }
    assert!(built > 100);
}
