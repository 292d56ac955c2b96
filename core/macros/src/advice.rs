//! Has the compiler's error for a missing `#[async_trait]` show a line of advice.

use proc_macro2::{Group, Span, TokenStream, TokenTree};

/// The first token is the advice. Each `<'async_trait>` after it gets that token's place.
pub(crate) fn point_to(tokens: TokenStream) -> TokenStream {
    let mut tokens = tokens.into_iter();
    tokens.next().map(|advice| relocate(tokens.collect(), advice.span())).unwrap_or_default()
}

fn relocate(mut tokens: Vec<TokenTree>, advice: Span) -> TokenStream {
    for index in 0..tokens.len() {
        match &tokens[index..] {
            [TokenTree::Ident(word), name, _, _, TokenTree::Ident(lifetime), _, ..]
                if word == "fn" && lifetime == "async_trait" =>
            {
                // Only a span that is the user's in all but its place is shown where it is.
                let span = name.span().located_at(advice);
                tokens[index + 2].set_span(span);
                tokens[index + 5].set_span(span);
            }
            [TokenTree::Group(body), ..] => {
                let mut moved = Group::new(body.delimiter(), relocate(body.stream().into_iter().collect(), advice));
                moved.set_span(body.span());
                tokens[index] = moved.into();
            }
            _ => {}
        }
    }
    tokens.into_iter().collect()
}
