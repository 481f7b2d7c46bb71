//! The columns of learnt sensor biases, with which a line of the [state table](super::StateTable) ends.

use std::sync::Arc;

use super::RowBuffer;
use crate::record::{BiasColumn, Record};

/// The most biases that a new header takes over from the previous one. Without a bound, many streams with labels of
/// their own would make every line very long. The value is a judgement.
const MAX_INHERITED_BIASES: usize = 500;

/// The biases that a header line has columns for. Each has one column for its value and one for its sd.
#[derive(Debug, Default)]
pub(super) struct BiasHeader {
    columns: Vec<BiasColumn>,
    /// The latest list of a record's columns that was found to fit. Records share these lists, so comparing
    /// pointers usually suffices.
    fitting: Option<Arc<[BiasColumn]>>,
}

impl BiasHeader {
    /// Returns the header for `record`. It keeps the columns of the `previous` header, so that streams which have
    /// learnt different biases can share it.
    pub(super) fn new(record: &Record, previous: Option<Self>) -> Self {
        let mut header = previous.filter(|it| it.columns.len() <= MAX_INHERITED_BIASES).unwrap_or_default();
        for column in record.bias_columns.as_deref().unwrap_or_default() {
            if !header.columns.contains(column) {
                header.columns.push(column.clone());
            }
        }
        header
    }

    /// Returns whether the header has every column that `record` needs.
    #[inline]
    pub(super) fn fits(&mut self, record: &Record) -> bool {
        let Some(needed) = &record.bias_columns else { return true };
        if self.fitting.as_ref().is_some_and(|fitting| Arc::ptr_eq(fitting, needed)) {
            return true;
        }
        let fits = self.columns.starts_with(needed) || needed.iter().all(|it| self.columns.contains(it));
        if fits {
            self.fitting = Some(needed.clone());
        }
        fits
    }

    pub(super) fn append_titles(&self, out: &mut RowBuffer) {
        for column in &self.columns {
            out.text(&column.title);
            out.text(&format!("sd_{}", column.title));
        }
    }

    /// Adds the record's biases. The cells of a bias that it has not learnt stay empty.
    #[inline]
    pub(super) fn append_cells(&self, record: &Record, out: &mut RowBuffer) {
        for column in &self.columns {
            let bias = record.learnt_bias(&column.id);
            out.number(bias.and_then(|bias| bias.value));
            out.number(bias.and_then(|bias| bias.sd));
        }
    }
}
