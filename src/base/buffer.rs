//! Buffers that are reused or bounded, so that a steady stream neither allocates nor grows.

use bytemuck::Zeroable;

/// Sets the length of `buffer` and returns its contents. Existing entries keep their values, and new
/// entries are zero.
#[inline(always)]
pub(crate) fn resized<T: Zeroable + Clone>(buffer: &mut Vec<T>, length: usize) -> &mut [T] {
    if buffer.len() != length {
        resize(buffer, length);
    }
    &mut buffer[..length]
}

/// Returns the first `length` entries of `buffer`, which grows if it is too short and never shrinks. This suits
/// scratch space whose size changes from call to call.
#[inline(always)]
pub(crate) fn scratch<T: Zeroable + Clone>(buffer: &mut Vec<T>, length: usize) -> &mut [T] {
    if buffer.len() < length {
        resize(buffer, length);
    }
    &mut buffer[..length]
}

#[cold]
fn resize<T: Zeroable + Clone>(buffer: &mut Vec<T>, length: usize) {
    // A list that grows by itself would take room for at least four entries, which adds up over thousands of streams.
    if buffer.is_empty() {
        buffer.reserve_exact(length);
    }
    buffer.resize(length, T::zeroed());
}

/// Appends `item` to a list of at most `capacity` items. If the list is full, the item with the least `worth` goes.
pub(crate) fn push_bounded<T>(list: &mut Vec<T>, item: T, capacity: usize, worth: impl Fn(&T) -> f64) {
    if list.len() >= capacity
        && let Some(least) = (0..list.len()).min_by(|&a, &b| worth(&list[a]).total_cmp(&worth(&list[b])))
    {
        list.remove(least);
    }
    list.push(item);
}
