//! The ring of recent events.
//!
//! Events form an endless stream, of which the ring holds the last [`RING_SIZE`] bytes. Each record
//! carries its position in that stream and its own checksum, so there is no head pointer to lose
//! and damage to one record hides no other.

use std::io;
use std::ops::Range;

use super::EVENT_LIMIT;
use super::region::{ALIGNMENT, RING_OFFSET, RING_SIZE, Region, field, is_sealed, seal};

const HEADER_SIZE: usize = 16;
/// Out of reach of any real stream, and far from overflow.
const POSITION_LIMIT: u64 = 1 << 62;

/// A copy in memory, from which a place that failed is filled again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ring {
    bytes: Vec<u8>,
    end: u64,
}

struct Record {
    position: u64,
    event: Vec<u8>,
}

impl Ring {
    /// Takes the ring out of a whole region.
    pub fn decode(image: &[u8]) -> Ring {
        let bytes = image[RING_OFFSET..][..RING_SIZE].to_vec();
        let end = records(&bytes).last().map_or(0, |last| last.position + last.size() as u64);
        Ring { bytes, end }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The position of the next record.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// Oldest first.
    pub fn events(&self) -> Vec<Vec<u8>> {
        // A write that a reset discarded can leave a record of an earlier lap standing.
        let start = self.end.saturating_sub(RING_SIZE as u64);
        let current = records(&self.bytes).into_iter().filter(|record| record.position >= start);
        current.map(|record| record.event).collect()
    }

    /// Adds an event in memory and returns the stretch of the stream that it took.
    pub fn push(&mut self, event: &[u8]) -> Range<u64> {
        let (start, length) = (self.end, event.len() as u32);
        for byte in seal(&[&length.to_le_bytes()[..], &start.to_le_bytes(), event].concat()) {
            self.bytes[offset_of(self.end)] = byte;
            self.end += 1;
        }
        start..self.end
    }

    /// Copies a stretch that [`Ring::push`] returned to a region.
    pub fn write(&self, stretch: &Range<u64>, region: &mut impl Region) -> io::Result<()> {
        let (start, end) = (offset_of(stretch.start), offset_of(stretch.end));
        if start < end {
            return region.write(RING_OFFSET + start, &self.bytes[start..end]);
        }
        region.write(RING_OFFSET + start, &self.bytes[start..])?;
        region.write(RING_OFFSET, &self.bytes[..end])
    }
}

impl Default for Ring {
    fn default() -> Ring {
        Ring { bytes: vec![0; RING_SIZE], end: 0 }
    }
}

impl Record {
    fn decode(unrolled: &[u8], offset: usize) -> Option<Record> {
        let bytes = &unrolled[offset..];
        let length = u32::from_le_bytes(field(bytes, 4)) as usize;
        let position = u64::from_le_bytes(field(bytes, 8));
        let valid = length <= EVENT_LIMIT
            && position < POSITION_LIMIT
            && offset_of(position) == offset
            && is_sealed(&bytes[..HEADER_SIZE + length]);
        valid.then(|| Record { position, event: bytes[HEADER_SIZE..][..length].to_vec() })
    }

    fn size(&self) -> usize {
        (HEADER_SIZE + self.event.len()).next_multiple_of(ALIGNMENT)
    }
}

fn offset_of(position: u64) -> usize {
    (position % RING_SIZE as u64) as usize
}

/// Every whole record, in the order of the stream.
fn records(ring: &[u8]) -> Vec<Record> {
    let unrolled = [ring, &ring[..HEADER_SIZE + EVENT_LIMIT]].concat();
    let (mut records, mut offset) = (Vec::new(), 0);
    while offset < RING_SIZE {
        let record = Record::decode(&unrolled, offset);
        offset += record.as_ref().map_or(ALIGNMENT, Record::size);
        records.extend(record);
    }
    records.sort_by_key(|record| record.position);
    records
}
