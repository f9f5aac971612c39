//! The calls on one stream that await their replies, which come in any order.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// With the last id given out; `None` once the stream has ended.
pub struct Pending<R>(Mutex<Option<(u64, Callers<R>)>>);

type Callers<R> = HashMap<u64, oneshot::Sender<R>>;

/// One call's claim to its reply. Dropping it forgets the call.
pub struct Ticket<'a, R> {
    pub id: u64,
    reply: oneshot::Receiver<R>,
    pending: Option<&'a Pending<R>>,
}

impl<R> Default for Pending<R> {
    fn default() -> Self {
        Self(Mutex::new(Some(Default::default())))
    }
}

impl<R> Pending<R> {
    /// `None` if the stream has ended.
    pub fn expect(&self) -> Option<Ticket<'_, R>> {
        let (sender, reply) = oneshot::channel();
        let mut open = self.0.lock();
        let (id, callers) = open.as_mut()?;
        *id += 1;
        callers.insert(*id, sender);
        Some(Ticket { id: *id, reply, pending: Some(self) })
    }

    pub fn answer(&self, id: u64, reply: R) {
        if let Some(caller) = self.take(id) {
            caller.send(reply).ok();
        }
    }

    pub fn end(&self) {
        *self.0.lock() = None;
    }

    pub fn has_ended(&self) -> bool {
        self.0.lock().is_none()
    }

    fn take(&self, id: u64) -> Option<oneshot::Sender<R>> {
        self.0.lock().as_mut()?.1.remove(&id)
    }
}

impl<R> Ticket<'_, R> {
    /// `None` if the stream ends first.
    pub async fn reply(mut self) -> Option<R> {
        let reply = (&mut self.reply).await.ok();
        self.pending = None;
        reply
    }
}

impl<R> Drop for Ticket<'_, R> {
    fn drop(&mut self) {
        self.pending.map(|pending| pending.take(self.id));
    }
}
