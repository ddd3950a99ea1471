//! The two queues between the run loop and the layer. The loop never waits for either.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Waker};

use ordergate_engine::{AccountId, ClientId, Input, Message, Output, Relayed};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use crate::Settings;

const MAX_INPUTS: usize = 1024;
/// How many inputs the loop takes in one turn.
const INPUTS_PER_TURN: usize = 64;
/// What the layer may be behind by, before it misses news.
const MAX_TURNS: usize = 65_536;
const MAX_BYTES: usize = 64 << 20;

pub(crate) enum News {
    Message(ClientId, Box<Message>),
    Relayed(AccountId, Relayed),
    /// Some news before this was dropped.
    Missed,
}

impl News {
    fn size(&self) -> usize {
        match self {
            News::Message(_, message) => size_of::<News>() + message.size(),
            News::Relayed(_, Relayed::Frame { text, .. }) => size_of::<News>() + text.len(),
            _ => size_of::<News>(),
        }
    }
}

/// The run loop's end.
pub struct Bridge {
    /// Each with when it was written.
    inputs: mpsc::Receiver<(Input, Instant)>,
    turn: Vec<News>,
    news: mpsc::Sender<Vec<News>>,
    unread_bytes: Arc<AtomicUsize>,
    settings: watch::Sender<Settings>,
}

/// The layer's end.
pub struct FarEnd {
    pub(crate) inputs: mpsc::Sender<(Input, Instant)>,
    pub(crate) inbox: Inbox,
    pub(crate) settings: watch::Receiver<Settings>,
}

pub(crate) struct Inbox {
    news: mpsc::Receiver<Vec<News>>,
    unread_bytes: Arc<AtomicUsize>,
}

pub fn bridge(settings: Settings) -> (Bridge, FarEnd) {
    let (to_loop, inputs) = mpsc::channel(MAX_INPUTS);
    let (to_layer, news) = mpsc::channel(MAX_TURNS);
    let (reloads, settings) = watch::channel(settings);
    let unread_bytes = Arc::<AtomicUsize>::default();
    let far = FarEnd { inputs: to_loop, inbox: Inbox { news, unread_bytes: unread_bytes.clone() }, settings };
    (Bridge { inputs, turn: Vec::new(), news: to_layer, unread_bytes, settings: reloads }, far)
}

impl Bridge {
    /// Hands on a turn's share of the layer's inputs. A request's deadline runs from when it was written.
    pub fn poll(&mut self, waker: &Waker, mut handle: impl FnMut(Input)) {
        for _ in 0..INPUTS_PER_TURN {
            let Poll::Ready(Some((input, written))) = self.inputs.poll_recv(&mut Context::from_waker(waker)) else {
                return;
            };
            handle(match input {
                Input::Command { client, id, command, .. } => {
                    Input::Command { client, id, command, waited: written.elapsed() }
                }
                other => other,
            });
        }
        waker.wake_by_ref();
    }

    /// Ends a turn. The layer gets its messages and then the relayed news, all at once.
    pub fn flush(&mut self, out: &mut Output) {
        self.turn.extend(out.take_messages().map(|(client, message)| News::Message(client, message)));
        self.turn.extend(out.take_relayed().map(|(account, news)| News::Relayed(account, news)));
        self.send_turn();
    }

    /// A turn with this one piece of news.
    #[cfg(test)]
    pub(crate) fn send(&mut self, news: News) {
        self.turn.push(news);
        self.send_turn();
    }

    fn send_turn(&mut self) {
        if self.turn.is_empty() {
            return;
        }
        let has_room = self.unread_bytes.load(Ordering::Relaxed) < MAX_BYTES;
        match self.news.try_reserve() {
            Ok(place) if has_room => {
                self.unread_bytes.fetch_add(self.turn.iter().map(News::size).sum(), Ordering::Relaxed);
                place.send(std::mem::take(&mut self.turn));
            }
            _ => self.turn = vec![News::Missed],
        }
    }

    pub fn reload(&self, settings: Settings) {
        self.settings.send_replace(settings);
    }
}

impl Inbox {
    /// The news of the next turn. `None` once the loop has ended.
    pub async fn next(&mut self) -> Option<Vec<News>> {
        let turn = self.news.recv().await?;
        self.unread_bytes.fetch_sub(turn.iter().map(News::size).sum(), Ordering::Relaxed);
        Some(turn)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_layer_that_falls_behind_is_told_that_it_missed_news() {
        let (mut bridge, mut far) = bridge(Settings::default());
        let mut turn = |text: &str| {
            bridge.send(News::Relayed(0, Relayed::Frame { link: "private".into(), text: text.into() }));
        };
        let mut next = || far.inbox.next().now_or_never().flatten();
        turn(&"x".repeat(MAX_BYTES));
        turn("dropped");
        assert_eq!(next().map(|news| news.len()), Some(1));
        turn("kept");
        let news = next();
        let Some([News::Missed, News::Relayed(_, Relayed::Frame { text, .. })]) = news.as_deref() else {
            panic!("the gap is not told before the next frame");
        };
        assert_eq!(text, "kept");
    }
}
