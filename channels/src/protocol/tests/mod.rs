//! Frames and wakers are plain numbers here.

mod calls;
mod reference;
mod resources;
mod rules;
