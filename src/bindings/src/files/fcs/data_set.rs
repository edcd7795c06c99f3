//! Locates a data set's events in an FCS file. Every size and offset that the file declares is
//! checked against the file's length before anything is allocated for it.

use super::channel::Channel;
use super::keywords::Keywords;
use super::{HEADER_BYTES, read_at};
use crate::files::unreadable;
use std::fs::File;
use vptsne_engine::Result;

pub struct DataSet {
    pub keywords: Keywords,
    pub channels: Vec<Channel>,
    pub events: usize,
    /// The file offset of the first event, and the number of bytes in each event.
    pub start: u64,
    pub stride: usize,
    /// How many more events the DATA segment has room for than `$TOT` declares.
    pub undeclared: u64,
}

/// A data set's HEADER and TEXT. `origin` is the data set's offset in the file. `data` has the
/// offsets of the DATA segment's first and last bytes, counted from `origin`.
struct Description {
    origin: u64,
    data: [u64; 2],
    keywords: Keywords,
}

impl DataSet {
    /// Opens the file's data set `number`, counting from 1.
    pub fn open(path: &str, number: usize) -> Result<Self> {
        let file = File::open(path).map_err(unreadable)?;
        let length = file.metadata().map_err(unreadable)?.len();
        let mut description = Description::read(&file, length, 0)?;
        for found in 1..number {
            let absent = || unreadable(format!("it has no data set {number}, but only {found}"));
            description = description.next(&file, length).ok_or_else(absent)??;
        }
        Self::new(description, length)
    }

    /// The number of data sets in a file, up to the first that is damaged.
    pub fn count(path: &str) -> Result<usize> {
        let file = File::open(path).map_err(unreadable)?;
        let length = file.metadata().map_err(unreadable)?.len();
        let first = Description::read(&file, length, 0).ok();
        Ok(std::iter::successors(first, |last| last.next(&file, length)?.ok()).count())
    }

    fn new(Description { origin, data, keywords }: Description, length: u64) -> Result<Self> {
        if keywords.get("$MODE").is_some_and(|mode| !mode.eq_ignore_ascii_case("L")) {
            return Err(unreadable("it holds histograms, not a list of events"));
        }
        let count = keywords.whole("$PAR").filter(|&count| count > 0);
        let (mut channels, mut stride) = (vec![], 0);
        for number in 1..=count.ok_or_else(|| unreadable("it has no number of channels in $PAR"))? {
            let channel = Channel::new(&keywords, number, stride)?;
            stride += channel.bytes;
            channels.push(channel);
        }
        // FCS 2.0 may leave the number of events to be found from the segment's length.
        let declared = keywords.get("$TOT").map(|_| keywords.whole("$TOT"));
        let declared =
            declared.map(|events| events.ok_or_else(|| unreadable("its $TOT is no count")));
        let declared = declared.transpose()?;

        // The DATA offsets are in both HEADER and TEXT, which do not always agree, and HEADER has
        // no room for offsets above 100 MB. So the pair that best fits the declared events is used.
        // An end that is one too high or too low is common, and counts as a perfect fit.
        let in_text = ["$BEGINDATA", "$ENDDATA"].map(|name| keywords.whole(name).unwrap_or(0));
        let room = |[first, last]: [u64; 2]| (last + 1).saturating_sub(first);
        let needed = declared.unwrap_or(0).saturating_mul(stride as u64);
        let spans = [data, in_text].into_iter().filter(|span| span[0] >= HEADER_BYTES as u64);
        let span = spans.min_by_key(|&span| room(span).abs_diff(needed).max(1)).unwrap_or([1, 0]);
        let is_one_off = room(span).abs_diff(needed) == 1 && room(span) > 0;
        let capacity = if is_one_off { needed } else { room(span) } / stride as u64;
        let (events, start) = (declared.unwrap_or(capacity), origin + span[0]);
        if events > capacity {
            let cause =
                format!("it declares {events} events, but its DATA segment holds {capacity}");
            return Err(unreadable(cause));
        }
        let present = length.saturating_sub(start) / stride as u64;
        if events > present {
            return Err(unreadable(format!("it ends after {present} of its {events} events")));
        }
        let undeclared = capacity - events;
        Ok(Self { keywords, channels, events: events as usize, start, stride, undeclared })
    }
}

impl Description {
    fn read(file: &File, length: u64, origin: u64) -> Result<Self> {
        let mut header = [0; HEADER_BYTES];
        if read_at(file, origin, &mut header).is_err() || !header.starts_with(b"FCS") {
            return Err(unreadable("it does not start with an FCS header"));
        }
        let offset = |field: usize| {
            let digits = String::from_utf8_lossy(&header[10 + 8 * field..][..8]);
            digits.trim().parse().unwrap_or(0)
        };
        let segment = |[first, last]: [u64; 2]| {
            // The last segment's declared end may be one byte past the end of the file.
            if first < HEADER_BYTES as u64 || last < first || origin + last > length {
                return Err(unreadable("it ends before its keywords do, or its header is damaged"));
            }
            let mut bytes = vec![0; ((last + 1).min(length - origin) - first) as usize];
            read_at(file, origin + first, &mut bytes).map(|()| bytes)
        };
        let (mut text, data) = ([offset(0), offset(1)], [offset(2), offset(3)]);
        // If TEXT's declared end is one too high, it would include the first byte of DATA.
        text[1] -= u64::from(text[1] == data[0] && data[0] > 0);
        let (primary, mut keywords) = (segment(text)?, Keywords::default());
        keywords.parse(&primary);

        // Some instruments point the supplemental TEXT offsets at an archive, so that segment is
        // parsed only if it starts with the primary TEXT's delimiter.
        let more = ["$BEGINSTEXT", "$ENDSTEXT"].map(|name| keywords.whole(name).unwrap_or(0));
        if let Some(more) = segment(more).ok().filter(|more| more.first() == primary.first()) {
            keywords.parse(&more);
        }
        Ok(Self { origin, data, keywords })
    }

    fn next(&self, file: &File, length: u64) -> Option<Result<Self>> {
        let step = self.keywords.whole("$NEXTDATA").filter(|&step| step > 0)?;
        Some(Self::read(file, length, self.origin + step))
    }
}
