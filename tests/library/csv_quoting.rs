//! Quoted cells in tables: what is accepted on input, and that output reads back unchanged.

use seqadj::{RowTable, Time};

use crate::support::{read, walk};

/// Returns the stream and the value of each row of `log`, and the messages about it.
fn streams_and_values(log: &str) -> (Vec<(String, Option<f64>)>, Vec<String>) {
    let (rows, messages) = read(&walk(), log);
    (rows.iter().map(|row| (row.stream().unwrap_or_default().into(), row.value("y"))).collect(), messages)
}

#[test]
fn blanks_may_precede_an_opening_quote() {
    let (rows, messages) =
        streams_and_values("time, \"stream\", \"y\"\n1,   \"a,b\", \"2.5\"\n2, \"c\"\"d\" ,3");
    assert_eq!(rows, [("a,b".into(), Some(2.5)), ("c\"d".into(), Some(3.0))]);
    assert_eq!(messages, [""; 0]);
}

#[test]
fn a_quote_inside_an_unquoted_cell_is_text() {
    let (rows, _) = streams_and_values("time,stream,y\n1,6\" pipe,2");
    assert_eq!(rows, [("6\" pipe".into(), Some(2.0))]);
}

#[test]
fn an_open_quote_in_a_column_that_is_read_spoils_only_its_row() {
    let (rows, messages) = streams_and_values("time,stream,y\n1,a,1\n2,\"b,2\n3,\"c\",3");
    assert_eq!(rows, [("a".into(), Some(1.0)), ("c".into(), Some(3.0))]);
    assert_eq!(messages.len(), 1);
    assert!(messages[0].contains("log:3:"), "{messages:?}");
}

#[test]
fn a_quoted_note_may_span_twenty_lines() {
    let log = |lines: usize| format!("time,note,y\n1,a,1\n2,\"{}end\",2\n3,c,3", "text\n".repeat(lines - 1));
    let values =
        |lines: usize| Vec::from_iter(streams_and_values(&log(lines)).0.into_iter().map(|row| row.1));
    assert_eq!(values(20), [Some(1.0), Some(2.0), Some(3.0)]);
    assert_eq!(values(21), [Some(1.0), Some(3.0)]);
}

#[test]
fn names_are_quoted_only_where_they_need_it() {
    let cases = [
        ("pier 7", "pier 7"),
        ("a,b", "\"a,b\""),
        ("a;b", "\"a;b\""),
        ("\"\"\"", "\"\"\"\"\"\"\"\""),
        ("#3", "\"#3\""),
        ("=\"x\"", "\"'=\"\"x\"\"\""),
    ];
    for (name, cell) in cases {
        let row = walk().row(Time::from_seconds(1.0), [("y", 2.0)]).unwrap().in_stream(name);
        let mut text = Vec::new();
        RowTable::new(true).write(&row, &mut text).unwrap();
        assert_eq!(str::from_utf8(&text).unwrap(), format!("time,stream,y\n1,{cell},2.0\n"));
        assert_eq!(read(&walk(), text).0[0].stream(), Some(name));
    }
}
