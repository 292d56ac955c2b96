//! Reads the tables of facts in this directory.

#![allow(dead_code)]

use udi_channels::Abi;

/// The words of each line that is neither empty nor a comment.
pub fn rows(table: &'static str) -> impl Iterator<Item = Vec<&'static str>> {
    table.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(|line| line.split(' ').collect())
}

/// The numbers in a word such as `5,42,0`.
pub fn numbers<T: std::str::FromStr<Err: std::fmt::Debug>>(word: &str) -> Vec<T> {
    word.split(',').map(|number| number.parse().unwrap()).collect()
}

/// A C struct, without any generic control block among its fields.
pub struct Struct {
    pub fields: Vec<&'static str>,
    /// Its size, its alignment and then its offsets.
    pub shapes: [(Abi, Vec<usize>); 4],
}

pub fn c_struct(name: &str) -> Option<Struct> {
    let row = rows(include_str!("structs.txt")).find(|row| row[0] == name)?;
    let shapes = [(Abi::X86_64, 2), (Abi::I686, 3), (Abi::POWERPC, 4), (Abi::S390X, 5)];
    let fields = row[1].split(',').filter(|field| *field != "-").collect();
    Some(Struct { fields, shapes: shapes.map(|(abi, column)| (abi, numbers(row[column]))) })
}
