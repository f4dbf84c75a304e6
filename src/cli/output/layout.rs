//! Fitting sentences and tables into a terminal's width. Pure: it prints nothing.

const GAP: usize = 2;
/// A last column that is any narrower is not worth wrapping.
const LEAST_LAST_COLUMN: usize = 24;

/// Colours take no room.
fn width_of(text: &str) -> usize {
    anstream::adapter::strip_str(text).map(|piece| piece.chars().count()).sum()
}

/// Breaks lines between words, but not within a command in backticks, which is there to be copied.
pub fn wrap(text: &str, width: usize, indent: usize) -> String {
    let mut in_command = false;
    let words = text.split(|character| {
        in_command ^= character == '`';
        character == ' ' && !in_command
    });
    join(words, " ", width, indent)
}

fn join(pieces: impl Iterator<Item = impl AsRef<str>>, gap: &str, width: usize, indent: usize) -> String {
    let (mut text, mut column) = (String::new(), 0);
    for (index, piece) in pieces.enumerate() {
        let length = width_of(piece.as_ref());
        if column > indent && column + gap.len() + length > width {
            text = format!("{}\n{:indent$}", text.trim_end(), "");
            column = indent;
        } else if index > 0 {
            text += gap;
            column += gap.len();
        }
        text += piece.as_ref();
        column += length;
    }
    text
}

/// The lines of a table. One that is too wide has its last column wrapped, or else each row written as a list.
pub fn table(rows: &[Vec<String>], width: usize) -> Vec<String> {
    let widest =
        |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| width_of(cell)).max();
    let widths: Vec<usize> = (0..).map_while(widest).collect();
    let pad = |(cell, widest): (&String, &usize)| format!("{cell}{}", " ".repeat(widest - width_of(cell) + GAP));
    let lines = rows.iter().map(|row| row.iter().zip(&widths).map(pad).collect::<String>().trim_end().to_owned());
    let indent: usize = widths.iter().rev().skip(1).map(|widest| widest + GAP).sum();
    if indent + widths.last().unwrap_or(&0) <= width {
        lines.collect()
    } else if widths.len() <= 2 || indent + LEAST_LAST_COLUMN <= width {
        lines.map(|line| wrap(&line, width, indent.min(width / 2))).collect()
    } else {
        let list = |row: &Vec<String>| {
            let cells = rows[0].iter().zip(row).filter(|(_, cell)| !cell.is_empty());
            join(cells.map(|(head, cell)| format!("{head} {cell}")), "  ", width, GAP)
        };
        rows[1..].iter().map(list).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_stays_on_one_line() {
        assert_eq!(
            wrap("Next: run `plyfs scrub /a` now, or later", 20, 2),
            "Next: run\n  `plyfs scrub /a`\n  now, or later"
        );
    }

    #[test]
    fn a_table_gives_way_to_a_narrow_terminal() {
        let rows =
            [["ID", "DISK", "STATE"], ["0", "/mnt/disk0/tank", "online"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(table(&rows, 80), ["ID  DISK             STATE", "0   /mnt/disk0/tank  online"]);
        assert_eq!(table(&rows, 26), ["ID 0  DISK /mnt/disk0/tank\n  STATE online"]);
    }
}
