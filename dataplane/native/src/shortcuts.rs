//! Answers a batch without JavaScript, if JavaScript has answered the like of each of its events before.
//! dataplane/io/shortcuts.ts fills the table, and empties it whenever an answer may have changed.

use crate::batch::{
    COMMAND_WIDTH, CREDIT, EVENT_WIDTH, Event, LINK_WIDTH, MAX_DATAGRAM, YIELDING_CREDIT, command,
};

/// The columns of a shortcut: one direction between a connected socket and a QUIC connection.
const TO_QUIC: usize = 0;
const SOCKET: usize = 1;
const CONNECTION: usize = 2;
/// The traffic class of the socket's packets.
const TOS: usize = 3;
/// Where the arena has the bytes that precede a payload in a datagram.
const HEAD_START: usize = 4;
const HEAD_LEN: usize = 5;
/// What has taken it since JavaScript last looked.
const PACKETS: usize = 6;
const BYTES: usize = 7;
const BATCHES: usize = 8;
type Shortcut = [i32; 9];

/// What JavaScript charges to the credit for a datagram, beside its bytes.
const DATAGRAM_OVERHEAD: i32 = 32;

pub struct Tables<'a> {
    pub arena: &'a [u8],
    pub events: &'a [i32],
    pub commands: &'a mut [i32],
    pub links: &'a [i32],
    /// How many rows there are, and then the rows.
    pub shortcuts: &'a mut [i32],
}

/// The packets and bytes of one batch, by shortcut.
#[derive(Default)]
pub struct Shortcuts(Vec<(i32, i32)>);

impl Shortcuts {
    /// Writes one command for each event. Returns false, with nothing counted, if JavaScript must see them.
    pub fn take(&mut self, Tables { arena, events, commands, links, shortcuts }: Tables) -> bool {
        let count = shortcuts[0] as usize;
        let shortcuts: &mut [Shortcut] = &mut shortcuts[1..].as_chunks_mut().0[..count];
        let (events, commands) = (events.as_chunks().0, commands.as_chunks_mut::<COMMAND_WIDTH>().0);
        if events.len() > commands.len() {
            return false;
        }
        self.0.clear();
        self.0.resize(count, (0, 0));
        for (event @ &[_, _, a, start, end], command) in events.iter().zip(commands) {
            let Some(index) = shortcuts.iter().position(|row| fits(row, event, arena)) else { return false };
            let (row, (packets, bytes)) = (&shortcuts[index], &mut self.0[index]);
            if row[TO_QUIC] == 0 {
                let payload = start + row[HEAD_LEN];
                *command = [command::SEND, row[SOCKET], row[TOS], 0, payload, end];
                (*packets, *bytes) = (*packets + 1, *bytes + end - payload);
                continue;
            }
            let (size, run) = (a >> 8, (end - start) / (a >> 8));
            if row[HEAD_LEN] + size > link(links, row)[MAX_DATAGRAM] {
                return false;
            }
            *command =
                [command::DATAGRAM, row[CONNECTION], row[HEAD_START], run << 8 | row[HEAD_LEN], start, end];
            (*packets, *bytes) = (*packets + run, *bytes + end - start);
        }
        if !self.within_credit(shortcuts, links) {
            return false;
        }
        for (row, &(packets, bytes)) in shortcuts.iter_mut().zip(&self.0) {
            row[PACKETS] += packets;
            row[BYTES] += bytes;
            row[BATCHES] += i32::from(packets > 0);
        }
        true
    }

    /// The lesser of a connection's credits is safe at any urgency.
    fn within_credit(&self, shortcuts: &[Shortcut], links: &[i32]) -> bool {
        let taken = || shortcuts.iter().zip(&self.0).filter(|(row, (packets, _))| row[TO_QUIC] * packets > 0);
        taken().all(|(row, _)| {
            let shared = taken().filter(|(other, _)| other[CONNECTION] == row[CONNECTION]);
            let costs = shared
                .map(|(other, (packets, bytes))| bytes + packets * (other[HEAD_LEN] + DATAGRAM_OVERHEAD));
            let link = link(links, row);
            costs.sum::<i32>() <= link[CREDIT].min(link[YIELDING_CREDIT])
        })
    }
}

fn link<'a>(links: &'a [i32], row: &Shortcut) -> &'a [i32] {
    &links[row[CONNECTION] as usize * LINK_WIDTH..]
}

fn fits(row: &Shortcut, &[event, id, a, start, end]: &[i32; EVENT_WIDTH], arena: &[u8]) -> bool {
    if row[TO_QUIC] != 0 {
        return event == Event::Run as i32 && id == row[SOCKET] && a & 0xff == row[TOS];
    }
    let head = &arena[row[HEAD_START] as usize..][..row[HEAD_LEN] as usize];
    event == Event::Datagram as i32
        && id == row[CONNECTION]
        && arena[start as usize..end as usize].iter().take(head.len()).eq(head)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two heads, and then datagrams that begin with them.
    const ARENA: &[u8] = b"\x01\x00\x02\x00\x01\x00one\x02\x00other\x01\x02ecn";
    const DATAGRAM: i32 = Event::Datagram as i32;

    /// Sockets 5 and 6 and connection 0, both ways.
    fn rows() -> Vec<i32> {
        let rows = [[1, 5, 0, 2, 0, 2], [1, 6, 0, 0, 2, 2], [0, 5, 0, 2, 0, 2], [0, 6, 0, 0, 2, 2]];
        [4].into_iter().chain(rows.iter().flat_map(|row| row.iter().copied().chain([0; 3]))).collect()
    }

    fn run(socket: i32, tos: i32, size: i32, count: i32) -> [i32; EVENT_WIDTH] {
        [Event::Run as i32, socket, size << 8 | tos, 1000, 1000 + size * count]
    }

    /// The commands, and what each shortcut has counted.
    fn take(events: &[[i32; EVENT_WIDTH]], links: [i32; LINK_WIDTH]) -> Option<(Vec<i32>, Vec<[i32; 3]>)> {
        let (mut commands, mut shortcuts) = (vec![0; events.len() * COMMAND_WIDTH], rows());
        let events = events.as_flattened();
        let tables = Tables {
            arena: ARENA,
            events,
            commands: &mut commands,
            links: &links,
            shortcuts: &mut shortcuts,
        };
        if !Shortcuts::default().take(tables) {
            assert_eq!(shortcuts, rows(), "a refused batch counts for nothing");
            return None;
        }
        let counts = shortcuts[1..].chunks(9).map(|row| [row[PACKETS], row[BYTES], row[BATCHES]]);
        Some((commands, counts.collect()))
    }

    const ROOMY: [i32; LINK_WIDTH] = [100_000, 100_000, 1300, 0];

    #[test]
    fn answers_each_event_by_its_own_shortcut() {
        let events = [run(5, 2, 100, 3), [DATAGRAM, 0, 0, 9, 16], [DATAGRAM, 0, 0, 4, 9], run(5, 2, 50, 1)];
        let (commands, counts) = take(&events, ROOMY).unwrap();
        let expected = [
            [command::DATAGRAM, 0, 0, 3 << 8 | 2, 1000, 1300],
            [command::SEND, 6, 0, 0, 11, 16],
            [command::SEND, 5, 2, 0, 6, 9],
            [command::DATAGRAM, 0, 0, 1 << 8 | 2, 1000, 1050],
        ];
        assert_eq!(commands, expected.as_flattened());
        assert_eq!(counts, [[4, 350, 1], [0, 0, 0], [1, 3, 1], [1, 5, 1]]);
    }

    #[test]
    fn one_event_without_a_shortcut_leaves_the_whole_batch() {
        let strangers = [
            run(7, 2, 100, 1),
            run(5, 3, 100, 1),
            run(5, 2, 1299, 1),
            [DATAGRAM, 1, 0, 4, 9],
            [DATAGRAM, 0, 0, 16, 21],
            [DATAGRAM, 0, 0, 4, 5],
            [Event::StreamData as i32, 0, 0, 4, 9],
        ];
        for stranger in strangers {
            assert_eq!(take(&[run(5, 2, 100, 3), stranger], ROOMY), None, "{stranger:?}");
        }
        assert!(take(&[run(5, 2, 1298, 1)], ROOMY).is_some());
    }

    #[test]
    fn the_tunnels_of_a_connection_share_its_lesser_credit() {
        let events = [run(5, 2, 100, 3), run(6, 0, 100, 2)];
        let needed = 5 * (2 + 100 + DATAGRAM_OVERHEAD);
        assert!(take(&events, [needed, needed, 1300, 0]).is_some());
        assert!(take(&events, [needed - 1, needed, 1300, 0]).is_none());
        assert!(take(&events, [needed, needed - 1, 1300, 0]).is_none());
        assert!(take(&[[DATAGRAM, 0, 0, 4, 9]], [0, 0, 1300, 0]).is_some(), "receiving needs none");
    }
}
