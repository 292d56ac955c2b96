//! A mutex that can be tried.

pub(super) use imp::{TryGuard, TryMutex};

#[cfg(not(loom))]
mod imp {
    use std::sync::{Mutex, PoisonError, TryLockError};

    pub(in crate::sync) type TryGuard<'a, T> = std::sync::MutexGuard<'a, T>;
    pub(in crate::sync) struct TryMutex<T>(Mutex<T>);

    impl<T> TryMutex<T> {
        pub(in crate::sync) fn new(value: T) -> Self {
            Self(Mutex::new(value))
        }

        pub(in crate::sync) fn lock(&self) -> TryGuard<'_, T> {
            self.0.lock().unwrap_or_else(PoisonError::into_inner)
        }

        pub(in crate::sync) fn try_lock(&self) -> Option<TryGuard<'_, T>> {
            match self.0.try_lock() {
                Ok(guard) => Some(guard),
                Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
                Err(TryLockError::WouldBlock) => None,
            }
        }
    }
}

/// Loom blocks a thread in `try_lock` if another takes the mutex just then, and reports deadlocks
/// that cannot happen. So here the value is checked out of a mutex that is only held briefly.
#[cfg(loom)]
mod imp {
    use std::ops::{Deref, DerefMut};

    use crate::sync::{Condvar, Mutex};

    pub(in crate::sync) struct TryMutex<T>(Mutex<Option<T>>, Condvar);
    pub(in crate::sync) struct TryGuard<'a, T: Default>(&'a TryMutex<T>, T);

    impl<T: Default> TryMutex<T> {
        pub(in crate::sync) fn new(value: T) -> Self {
            Self(Mutex::new(Some(value)), Condvar::new())
        }

        pub(in crate::sync) fn lock(&self) -> TryGuard<'_, T> {
            let mut slot = self.0.lock();
            loop {
                match slot.take() {
                    Some(value) => return TryGuard(self, value),
                    None => slot = self.1.wait(slot).unwrap_or_else(std::sync::PoisonError::into_inner),
                }
            }
        }

        pub(in crate::sync) fn try_lock(&self) -> Option<TryGuard<'_, T>> {
            self.0.lock().take().map(|value| TryGuard(self, value))
        }
    }

    impl<T: Default> Deref for TryGuard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            &self.1
        }
    }

    impl<T: Default> DerefMut for TryGuard<'_, T> {
        fn deref_mut(&mut self) -> &mut T {
            &mut self.1
        }
    }

    impl<T: Default> Drop for TryGuard<'_, T> {
        fn drop(&mut self) {
            *self.0.0.lock() = Some(std::mem::take(&mut self.1));
            self.0.1.notify_one();
        }
    }
}
