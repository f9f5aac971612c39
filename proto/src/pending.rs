//! The calls on one stream that await their replies, which come in any order.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

/// With the last id given out; `None` once the stream has ended.
pub struct Pending<R>(Mutex<Option<(u64, Callers<R>)>>);

type Callers<R> = HashMap<u64, (oneshot::Sender<R>, Option<Instant>), foldhash::fast::FixedState>;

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
    /// `None` if the stream has ended. A `deadline` takes effect only through [`Pending::expire`].
    pub fn expect(&self, deadline: Option<Instant>) -> Option<Ticket<'_, R>> {
        let (sender, reply) = oneshot::channel();
        let mut open = self.0.lock();
        let (id, callers) = open.as_mut()?;
        *id += 1;
        callers.insert(*id, (sender, deadline));
        Some(Ticket { id: *id, reply, pending: Some(self) })
    }

    pub fn answer(&self, id: u64, reply: R) {
        if let Some(caller) = self.take(id) {
            caller.send(reply).ok();
        }
    }

    /// Answers the calls whose deadlines have passed with `late`, and returns the earliest of the others'.
    pub fn expire(&self, late: impl Fn() -> R) -> Option<Instant> {
        let (now, mut open) = (Instant::now(), self.0.lock());
        let callers = &mut open.as_mut()?.1;
        for (_, (caller, _)) in
            callers.extract_if(|_, (_, deadline)| deadline.is_some_and(|at| at <= now))
        {
            caller.send(late()).ok();
        }
        callers.values().filter_map(|(_, deadline)| *deadline).min()
    }

    pub fn end(&self) {
        *self.0.lock() = None;
    }

    pub fn has_ended(&self) -> bool {
        self.0.lock().is_none()
    }

    fn take(&self, id: u64) -> Option<oneshot::Sender<R>> {
        self.0.lock().as_mut()?.1.remove(&id).map(|(caller, _)| caller)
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
