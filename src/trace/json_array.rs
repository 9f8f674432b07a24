//! Cuts the objects out of a JSON array, as `gcloud logging read --format=json` prints one and as
//! Azure wraps one in `{"records": [...]}`.

use super::lines::MAX_LINE_BYTES;

/// Whether the file begins with such an array, under any comment.
pub fn opens(sample: &[&str]) -> bool {
    let is_comment = |line: &&&str| ["#", "//", "```"].iter().any(|mark| line.starts_with(mark));
    let letters = || {
        sample
            .iter()
            .skip_while(is_comment)
            .flat_map(|line| line.chars())
            .filter(|c| !c.is_whitespace())
    };
    ["[{", "{\"records\":["]
        .iter()
        .any(|opening| letters().take(opening.len()).eq(opening.chars()))
}

/// Is fed lines, and gives each object of the array once it is whole.
#[derive(Default)]
pub struct Splitter {
    in_array: bool,
    /// How many braces of the present object are open.
    depth: usize,
    /// The object so far, cut at [`MAX_LINE_BYTES`], and the line on which it began.
    object: String,
    began: u64,
}

impl Splitter {
    pub fn feed(&mut self, number: u64, text: &str, mut take: impl FnMut(u64, &str)) {
        // No JSON string runs over a line's end.
        let mut in_string = false;
        let mut escaped = false;
        for letter in text.chars() {
            let mut in_object = self.depth > 0;
            match letter {
                _ if escaped => escaped = false,
                '\\' if in_string => escaped = true,
                '"' => in_string = !in_string,
                _ if in_string => {}
                '[' | ']' if !in_object => self.in_array = letter == '[',
                '{' if self.in_array => {
                    if !in_object {
                        self.began = number;
                    }
                    in_object = true;
                    self.depth += 1;
                }
                '}' if in_object => self.depth -= 1,
                _ => {}
            }
            if in_object && self.object.len() < MAX_LINE_BYTES {
                self.object.push(letter);
            }
            if in_object && self.depth == 0 {
                self.finish(&mut take);
            }
        }
    }

    /// Gives what there is of an object that was cut short.
    pub fn finish(&mut self, mut take: impl FnMut(u64, &str)) {
        take(self.began, &self.object);
        self.object.clear();
    }
}
