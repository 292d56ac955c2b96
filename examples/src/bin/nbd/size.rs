//! Sizes on the command line, with the units of `truncate` and `dd`.

const PREFIXES: &str = "KMGTPE";
/// More would not change a size, and could overflow.
const MOST_DECIMALS: usize = 18;

/// `G` and `GiB` are powers of 1024, and `GB` of 1000. A fraction of a byte is dropped.
pub(crate) fn parse_size(text: &str) -> Result<u64, &'static str> {
    const USAGE: &str = "expected a number and perhaps a unit, as in 512M, 1.5GiB or 1GB";
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, decimals) = number.split_once('.').unwrap_or((number, "0"));
    let unit = parse_unit(unit.trim_start()).filter(|_| is_digits(whole) && is_digits(decimals)).ok_or(USAGE)?;
    let decimals = &decimals[..decimals.len().min(MOST_DECIMALS)];
    let numerator = decimals.parse::<u128>().map_err(|_| USAGE)?;
    if unit == 1 && numerator > 0 {
        return Err("a disk has whole bytes");
    }
    let fraction = numerator * unit / 10u128.pow(decimals.len() as u32);
    let size = whole.parse::<u64>().ok().and_then(|whole| i64::try_from(u128::from(whole) * unit + fraction).ok());
    match size {
        Some(0) => Err("a disk needs at least one byte"),
        Some(size) => Ok(size as u64),
        None => Err("a disk must be smaller than 2^63 bytes"),
    }
}

fn parse_unit(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_uppercase();
    if unit.is_empty() || unit == "B" {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = PREFIXES.find(prefix)? as u32 + 1;
    match rest {
        "" | "I" | "IB" => Some(1024u128.pow(power)),
        "B" => Some(1000u128.pow(power)),
        _ => None,
    }
}
