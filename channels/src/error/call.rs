//! The error of a request that has an exception op.
//!
//! `CallError<String>` is an error, so the impl cannot ask that `E` be one. But `source` has to give
//! the exception as itself where it is. Generated code knows, and notes that here by the type's id.

use std::any::{Any, TypeId};
use std::error::Error as StdError;
use std::fmt::{self, Debug, Display};
use std::io;
use std::marker::PhantomData;
use std::sync::{PoisonError, RwLock};

use super::Error;

/// Why a request that has an exception op failed.
///
/// The `source` of an exception is that exception. If it came from a call and its type implements
/// `std::error::Error`, it can be downcast to that.
#[derive(Clone, Debug)]
pub enum CallError<E> {
    /// The peer answered with its exception op, or a recoverable request came back.
    Exception(E),
    /// There was no answer.
    Channel(Error),
}

impl<E> CallError<E> {
    /// As [`Error::is_disconnect`]. An exception is none, even that of a request which has come back.
    pub fn is_disconnect(&self) -> bool {
        matches!(self, Self::Channel(error) if error.is_disconnect())
    }
}

impl<E> From<Error> for CallError<E> {
    fn from(error: Error) -> Self {
        Self::Channel(error)
    }
}

/// A failure of the channel converts as an [`Error`] does. An exception is of the kind `Other`, and
/// `get_ref` gives the `CallError`.
impl<E: Debug + Display + Send + Sync + 'static> From<CallError<E>> for io::Error {
    fn from(error: CallError<E>) -> Self {
        match error {
            CallError::Channel(error) => error.into(),
            exception => Self::other(exception),
        }
    }
}

impl<E: Display> Display for CallError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exception(exception) => write!(f, "{exception}"),
            Self::Channel(error) => Display::fmt(error, f),
        }
    }
}

impl<E: Debug + Display + 'static> StdError for CallError<E> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Exception(exception) => as_error(exception).or(Some(Shown::of(exception))),
            Self::Channel(error) => error.source(),
        }
    }
}

type Cast = fn(&dyn Any) -> Option<&(dyn StdError + 'static)>;

/// The types of exceptions that are errors.
static ERRORS: RwLock<Vec<(TypeId, Cast)>> = RwLock::new(Vec::new());

fn cast_for(id: TypeId) -> Option<Cast> {
    let errors = ERRORS.read().unwrap_or_else(PoisonError::into_inner);
    errors.iter().find(|(known, _)| *known == id).map(|(_, cast)| *cast)
}

fn as_error(exception: &dyn Any) -> Option<&(dyn StdError + 'static)> {
    cast_for(exception.type_id())?(exception)
}

/// `Exception::<E>::note()` notes that `E` is an error. If it is none, the name falls to [`NoError`].
pub struct Exception<E>(PhantomData<E>);

impl<E: StdError + 'static> Exception<E> {
    /// Notes it.
    pub fn note() {
        if cast_for(TypeId::of::<E>()).is_none() {
            let cast: Cast = |exception| Some(exception.downcast_ref::<E>()?);
            ERRORS.write().unwrap_or_else(PoisonError::into_inner).push((TypeId::of::<E>(), cast));
        }
    }
}

/// See [`Exception`].
pub trait NoError {
    /// Does nothing.
    #[inline]
    fn note() {}
}

impl<E> NoError for Exception<E> {}

/// Any other exception, as an error that shows it.
#[repr(transparent)]
struct Shown<E>(E);

impl<E> Shown<E> {
    fn of(exception: &E) -> &Self {
        // SAFETY: the type is transparent.
        unsafe { &*std::ptr::from_ref(exception).cast() }
    }
}

impl<E: Debug> Debug for Shown<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<E: Display> Display for Shown<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<E: Debug + Display> StdError for Shown<E> {}
