//! Guarantees that an embedding program relies on, but that no signature shows.

use seqadj::{Adjuster, Decoder, Designer, Dialect, Engine, Error, Estimator, Input, Record, Setup};

const fn moves_between_threads<T: Send + 'static>() {}
const fn is_shared_by_threads<T: Send + Sync + 'static>() {}

const _: () = {
    moves_between_threads::<(Adjuster, Decoder, Designer, Engine, Estimator)>();
    is_shared_by_threads::<(Dialect, Error, Input, Record, Setup)>();
};

#[test]
fn an_error_carries_its_location() {
    let mut decoder = Decoder::new("pier.csv", &Setup::preset("static").unwrap());
    let Err(Error::Columns(reason)) = decoder.push(b"A title\ntime,lat,height\n", &mut Vec::new()) else {
        panic!()
    };
    assert_eq!((reason.file(), reason.line()), (Some("pier.csv"), Some(2)));
    assert_eq!(reason.to_string(), format!("pier.csv:2: {}", reason.cause()));
    assert!(decoder.finish(&mut Vec::new()).is_err());
}
