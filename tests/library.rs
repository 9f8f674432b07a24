//! Everything that runs in this process, in seeded virtual time.
//!
//! The tests are two programs, this and `binary`, because each program compiles its share of the generic code again,
//! and leaves a core idle while its last test ends.

mod field;
mod logic;
mod statistics;
