//! Reuse of buffers from epoch to epoch, so that a steady stream does not allocate.

use bytemuck::Zeroable;

/// Sets the length of `buffer` and returns its contents. Existing entries keep their values, and new
/// entries are zero.
#[inline(always)]
pub(crate) fn resized<T: Zeroable + Clone>(buffer: &mut Vec<T>, length: usize) -> &mut [T] {
    #[cold]
    fn resize<T: Zeroable + Clone>(buffer: &mut Vec<T>, length: usize) {
        buffer.resize(length, T::zeroed());
    }
    if buffer.len() != length {
        resize(buffer, length);
    }
    &mut buffer[..length]
}
