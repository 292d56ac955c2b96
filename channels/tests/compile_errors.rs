//! Mistakes that must not compile, and what the compiler says of them.

#[test]
fn mistakes_are_reported_at_the_users_line() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
