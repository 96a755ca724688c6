//! Plain columns that `grep` and `awk` can read. Cells may be coloured.

use console::{Alignment, measure_text_width, pad_str, style};

#[derive(Default)]
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn headed(titles: &[&str]) -> Self {
        Self { rows: vec![titles.iter().map(|title| style(title).dim().to_string()).collect()] }
    }

    pub fn row(&mut self, cells: &[&dyn ToString]) {
        self.rows.push(cells.iter().map(|cell| cell.to_string()).collect());
    }

    /// A row's last cell is never padded and widens no column, so it may be a long sentence.
    pub fn render(&self) -> String {
        let mut widths = Vec::new();
        for row in &self.rows {
            widths.resize(widths.len().max(row.len()), 0);
            for (width, cell) in widths.iter_mut().zip(&row[..row.len().saturating_sub(1)]) {
                *width = measure_text_width(cell).max(*width);
            }
        }
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths);
            let cells = cells.map(|(cell, width)| pad_str(cell, *width, Alignment::Left, None));
            format!("{}\n", cells.collect::<Vec<_>>().join("  ").trim_end())
        };
        self.rows.iter().map(line).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colours_and_closing_sentences_take_no_room_in_a_column() {
        let mut table = Table::default();
        table.row(&[&"\x1b[31ma\x1b[0m", &"b", &"c"]);
        table.row(&[&"long", &"a whole sentence"]);
        assert_eq!(table.render(), "\x1b[31ma\x1b[0m     b  c\nlong  a whole sentence\n");
    }
}
