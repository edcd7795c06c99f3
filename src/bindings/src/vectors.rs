//! Reads R's vectors in place. extendr's own slices ask for a writable pointer, which makes R copy
//! a vector inside an ALTREP wrapper, as a matrix is after `colnames<-`.
#![allow(unsafe_code)]

use extendr_api::prelude::{GetSexp, Length, Robj, Rtype, Types};
use std::ffi::c_void;

unsafe extern "C" {
    fn DATAPTR_RO(vector: *mut c_void) -> *const c_void;
    fn REAL(vector: *mut c_void) -> *mut f64;
}

/// The element type of R's vectors of type `KIND`. Every bit pattern must be a valid value.
pub trait Element {
    const KIND: Rtype;
}

impl Element for f64 {
    const KIND: Rtype = Rtype::Doubles;
}

impl Element for i32 {
    const KIND: Rtype = Rtype::Integers;
}

impl Element for u8 {
    const KIND: Rtype = Rtype::Raw;
}

pub fn elements<T: Element>(vector: &Robj) -> Option<&[T]> {
    (vector.rtype() == T::KIND).then(|| match vector.len() {
        // R's pointer for an empty vector is not aligned.
        0 => &[][..],
        // SAFETY: the vector holds this many `T`, which R does not move while it is protected.
        len => unsafe { std::slice::from_raw_parts(DATAPTR_RO(vector.get().cast()).cast(), len) },
    })
}

/// The values of a vector of doubles, for writing. Any other vector gives an empty slice.
///
/// # Safety
/// The vector must stay protected, and nothing else may use it, for as long as the slice is used.
pub unsafe fn to_fill(vector: &Robj) -> &'static mut [f64] {
    if vector.rtype() != Rtype::Doubles || vector.is_empty() {
        return &mut [];
    }
    // SAFETY: the vector holds this many doubles, and the caller has them to itself.
    unsafe { std::slice::from_raw_parts_mut(REAL(vector.get().cast()), vector.len()) }
}
