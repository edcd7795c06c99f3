//! Writes a copy of a data set as FCS 3.1, with channels added.

use super::channel::Amplifier;
use super::data_set::DataSet;
use super::events::CHUNK;
use super::{HEADER_BYTES, read_at};
use crate::files::unreadable;
use serde::Deserialize;
use std::fs::File;
use std::io::{BufWriter, Write};
use vptsne_engine::{Progress, Result};

/// The greatest offset that HEADER's eight digits can hold.
const MAX_OFFSET: usize = 99_999_999;

#[derive(Deserialize)]
pub struct Copy {
    target: String,
    /// How many of the data set's own channels are kept, starting from the first.
    kept: usize,
    /// The keywords to write, except those that describe how the events are stored.
    names: Vec<String>,
    values: Vec<String>,
}

impl Copy {
    /// `added` is [`count` channels, events]. Stored values are copied exactly, except those of a
    /// logarithmic amplifier, which become intensities. A failure to write is returned as
    /// `Ok(Some(message))`; an `Err` is a failure to read, or a cancellation.
    pub fn write(
        &self,
        (path, set): (&str, &DataSet),
        added: &[f64],
        count: usize,
        progress: &Progress,
    ) -> Result<Option<String>> {
        if added.len() != count * set.events || self.kept > set.channels.len() {
            return Err(unreadable("it has changed since it was mapped"));
        }
        let (channels, source) =
            (&set.channels[..self.kept], File::open(path).map_err(unreadable)?);
        let size = if channels.iter().all(|channel| channel.fits_a_float()) { 4 } else { 8 };
        let stride = size * (self.kept + count);
        let mut target = File::create(&self.target).map(BufWriter::new);
        let mut put = |bytes: &[u8]| {
            if let Some(Err(error)) = target.as_mut().ok().map(|file| file.write_all(bytes)) {
                target = Err(error);
            }
        };
        put(self.description(self.kept + count, size, set.events).as_bytes());

        let (mut bytes, mut out, mut values) = (vec![], vec![], vec![]);
        for first in (0..set.events).step_by(CHUNK) {
            let rows = CHUNK.min(set.events - first);
            bytes.resize(rows * set.stride, 0);
            out.resize(rows * stride, 0);
            values.resize(rows, 0.0);
            read_at(&source, set.start + (first * set.stride) as u64, &mut bytes)?;
            for column in 0..self.kept + count {
                if let Some(channel) = channels.get(column) {
                    channel.decode(&bytes, set.stride, &mut values);
                    if let Amplifier::Logarithmic { .. } = channel.amplifier {
                        channel.amplifier.scale(&mut values);
                    }
                } else {
                    values.copy_from_slice(
                        &added[(column - self.kept) * set.events + first..][..rows],
                    );
                }
                for (event, &x) in out.chunks_exact_mut(stride).zip(&values) {
                    let field = &mut event[column * size..][..size];
                    match size {
                        4 => field.copy_from_slice(&(x as f32).to_le_bytes()),
                        _ => field.copy_from_slice(&x.to_le_bytes()),
                    }
                }
            }
            put(&out);
            progress.check()?;
        }
        // The standard takes zeros in the checksum field to mean that there is no checksum.
        put(b"00000000");
        Ok(target.and_then(|mut file| file.flush()).err().map(|error| error.to_string()))
    }

    /// HEADER and TEXT, for events of `channels` values of `size` bytes each.
    fn description(&self, channels: usize, size: usize, events: usize) -> String {
        let given = || self.names.iter().cloned().zip(self.values.iter().cloned());
        // Readers differ over escaped (doubled) delimiters, so a delimiter that is in no keyword is
        // chosen.
        let is_unused = |&mark: &char| !given().any(|(name, value)| (name + &value).contains(mark));
        let delimiter = ['|', '/', '\x0c', '\x1e'].into_iter().find(is_unused).unwrap_or('\x1e');
        let text = |[first, last]: [usize; 2]| {
            let unused =
                ["$BEGINANALYSIS", "$ENDANALYSIS", "$BEGINSTEXT", "$ENDSTEXT", "$NEXTDATA"];
            let layout = [
                // The offsets have a fixed width, so that TEXT's length does not depend on them.
                ("$BEGINDATA", format!("{first:015}")),
                ("$ENDDATA", format!("{last:015}")),
                ("$BYTEORD", "1,2,3,4".into()),
                ("$DATATYPE", if size == 4 { "F" } else { "D" }.into()),
                ("$MODE", "L".into()),
                ("$PAR", channels.to_string()),
                ("$TOT", events.to_string()),
            ];
            let layout = layout.into_iter().chain(unused.map(|name| (name, "0".into())));
            let widths = (1..=channels).map(|at| (format!("$P{at}B"), (8 * size).to_string()));
            let pairs =
                layout.map(|(name, value)| (name.into(), value)).chain(widths).chain(given());
            // The standard allows no empty value.
            let field = |text: String| {
                if text.is_empty() { " ".into() } else { text.replace(delimiter, " ") }
            };
            let fields = pairs.flat_map(|(name, value)| [name, value]).map(field);
            String::from_iter(
                fields.map(|field| format!("{delimiter}{field}")).chain([delimiter.into()]),
            )
        };
        let first = HEADER_BYTES + text([0; 2]).len();
        let data = [first, first + events * channels * size - 1];
        let [start, end] = if data[1] <= MAX_OFFSET { data } else { [0; 2] };
        let offsets = [HEADER_BYTES, first - 1, start, end, 0, 0].map(|at| format!("{at:8}"));
        format!("FCS3.1    {}{}", offsets.concat(), text(data))
    }
}
