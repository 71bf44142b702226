//! Option haggling. The caller moves the bytes, and answers the questions that need the pool.

use super::fields::{self, Fields};
use super::option_reply::{INFO_BLOCK_SIZE, INFO_NAME, OptionReplies, export_facts};
use super::request::MAX_PAYLOAD;
use super::{Context, Denial, MAX_CONTEXTS, Refusal, Violation};

const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const FIXED_NEWSTYLE: u32 = 1 << 0;
const NO_ZEROES: u32 = 1 << 1;
/// Longer options are read and thrown away.
const MAX_OPTION: usize = 16 << 10;

const EXPORT_NAME: u32 = 1;
const ABORT: u32 = 2;
const LIST: u32 = 3;
const STARTTLS: u32 = 5;
const INFO: u32 = 6;
const GO: u32 = 7;
const STRUCTURED_REPLY: u32 = 8;
const LIST_META_CONTEXT: u32 = 9;
const SET_META_CONTEXT: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TlsOffer {
    None,
    Optional,
    Required,
}

/// What the caller does next, besides sending [`Handshake::take_output`].
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Feed more bytes.
    Continue,
    /// Answer this, or [`Handshake::refuse`] it, before feeding more.
    Ask(Question),
    /// Pass this to [`Handshake::refuse`].
    Refuse(Refusal),
    /// Send the output in the clear; all that follows is TLS.
    StartTls,
    /// Send the output if the client still listens, and close.
    Abort,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Question {
    /// Answered by [`Handshake::list`] for each export, then [`Handshake::end_list`].
    List,
    /// Answered by [`Handshake::grant`]. With `enter`, transmission then begins.
    Export { name: String, enter: bool },
    /// Answered by [`Handshake::offer_contexts`].
    Contexts { name: String },
}

#[derive(Clone, Copy)]
enum Expecting {
    ClientFlags,
    Header,
    Data,
    Discard,
}

pub(crate) struct Handshake {
    expecting: Expecting,
    wanted: usize,
    input: Vec<u8>,
    output: Vec<u8>,
    client_flags: u32,
    tls: TlsOffer,
    encrypted: bool,
    structured: bool,
    /// The selected contexts, and the export name that they were selected for.
    selected: (String, Vec<Context>),
    option: u32,
    wants_name: bool,
    wants_block_sizes: bool,
    queries: Vec<String>,
}

impl Handshake {
    pub(crate) fn new(tls: TlsOffer) -> Self {
        let flags = (FIXED_NEWSTYLE | NO_ZEROES) as u16;
        Self {
            expecting: Expecting::ClientFlags,
            wanted: 4,
            input: Vec::new(),
            output: [&b"NBDMAGICIHAVEOPT"[..], &flags.to_be_bytes()].concat(),
            client_flags: 0,
            tls,
            encrypted: false,
            structured: false,
            selected: Default::default(),
            option: 0,
            wants_name: false,
            wants_block_sizes: false,
            queries: Vec::new(),
        }
    }

    /// The most that the next [`Self::feed`] may bring. Reading no further keeps plain text out of a TLS session.
    pub(crate) fn wanted(&self) -> usize {
        self.wanted.min(MAX_OPTION)
    }

    pub(crate) fn output_length(&self) -> usize {
        self.output.len()
    }

    pub(crate) fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    pub(crate) fn feed(&mut self, bytes: &[u8]) -> Result<Step, Violation> {
        self.wanted -= bytes.len();
        if !matches!(self.expecting, Expecting::Discard) {
            self.input.extend_from_slice(bytes);
        }
        if self.wanted > 0 {
            return Ok(Step::Continue);
        }
        let (input, finished) = (std::mem::take(&mut self.input), self.expecting);
        (self.expecting, self.wanted) = (Expecting::Header, 16);
        let mut fields = Fields(&input);
        match finished {
            Expecting::ClientFlags => {
                let known = fields.u32().filter(|flags| flags & !(FIXED_NEWSTYLE | NO_ZEROES) == 0);
                self.client_flags = known.ok_or(Violation("its handshake flags are unknown; is it an NBD client?"))?;
                Ok(Step::Continue)
            }
            Expecting::Header => {
                let (Some(OPTION_MAGIC), Some(option), Some(length)) = (fields.u64(), fields.u32(), fields.u32())
                else {
                    return Err(Violation("an option has the wrong magic number"));
                };
                self.option = option;
                match length as usize {
                    0 => return Ok(self.decide(Some(&[]))),
                    length @ ..=MAX_OPTION => (self.expecting, self.wanted) = (Expecting::Data, length),
                    _ if length > MAX_PAYLOAD => return Err(Violation("an option is larger than 32 MiB")),
                    length => (self.expecting, self.wanted) = (Expecting::Discard, length),
                }
                Ok(Step::Continue)
            }
            Expecting::Data => Ok(self.decide(Some(&input))),
            Expecting::Discard => Ok(self.decide(None)),
        }
    }

    /// `data` is missing if it was too long to keep.
    fn decide(&mut self, data: Option<&[u8]>) -> Step {
        let refuse = |denial, reason| Step::Refuse(Refusal::new(denial, reason));
        let malformed = || refuse(Denial::Invalid, "the option is malformed");
        if self.option == SET_META_CONTEXT {
            self.selected = Default::default();
        }
        match (self.option, data) {
            (ABORT, _) => self.acknowledge(Step::Abort),
            (option, _) if option != STARTTLS && self.tls == TlsOffer::Required && !self.encrypted => {
                refuse(Denial::TlsRequired, "this server requires TLS")
            }
            (LIST | STARTTLS | STRUCTURED_REPLY, None | Some([_, ..])) => malformed(),
            (LIST, _) => Step::Ask(Question::List),
            (STARTTLS, _) if self.encrypted => refuse(Denial::Invalid, "TLS is already in use"),
            (STARTTLS, _) if self.tls == TlsOffer::None => refuse(Denial::Policy, "this server has no TLS certificate"),
            (STARTTLS, _) if self.client_flags & FIXED_NEWSTYLE == 0 => {
                refuse(Denial::Policy, "TLS needs the fixed newstyle handshake")
            }
            (STARTTLS, _) => {
                (self.encrypted, self.structured, self.selected) = (true, false, Default::default());
                self.acknowledge(Step::StartTls)
            }
            (STRUCTURED_REPLY, _) => {
                self.structured = true;
                self.acknowledge(Step::Continue)
            }
            (EXPORT_NAME | INFO | GO | LIST_META_CONTEXT | SET_META_CONTEXT, None) => {
                refuse(Denial::TooBig, "the option is larger than 16 KiB")
            }
            (EXPORT_NAME, Some(data)) => fields::string(data)
                .map_or_else(malformed, |name| Step::Ask(Question::Export { name: name.into(), enter: true })),
            (INFO | GO, Some(data)) => self.parse_export(Fields(data)).map_or_else(malformed, Step::Ask),
            (SET_META_CONTEXT, _) if !self.structured => refuse(Denial::Invalid, "ask for structured replies first"),
            (LIST_META_CONTEXT | SET_META_CONTEXT, Some(data)) => {
                self.parse_queries(Fields(data)).map_or_else(malformed, Step::Ask)
            }
            _ => refuse(Denial::Unsupported, "the option is not supported"),
        }
    }

    fn parse_export(&mut self, mut fields: Fields<'_>) -> Option<Question> {
        let name = fields.string()?.into();
        let wishes: Vec<u16> = (0..fields.u16()?).map(|_| fields.u16()).collect::<Option<_>>()?;
        (self.wants_name, self.wants_block_sizes) = (wishes.contains(&INFO_NAME), wishes.contains(&INFO_BLOCK_SIZE));
        fields.0.is_empty().then_some(Question::Export { name, enter: self.option == GO })
    }

    fn parse_queries(&mut self, mut fields: Fields<'_>) -> Option<Question> {
        let name = String::from(fields.string()?);
        self.queries = (0..fields.u32()?).map(|_| fields.string().map(String::from)).collect::<Option<_>>()?;
        if self.option == SET_META_CONTEXT {
            self.selected.0.clone_from(&name);
        }
        fields.0.is_empty().then_some(Question::Contexts { name })
    }

    fn replies(&mut self) -> OptionReplies<'_> {
        OptionReplies { option: self.option, output: &mut self.output }
    }

    fn acknowledge(&mut self, next: Step) -> Step {
        self.replies().ack();
        next
    }

    /// Returns whether haggling goes on: EXPORT_NAME can be refused only by closing.
    #[must_use]
    pub(crate) fn refuse(&mut self, refusal: &Refusal) -> bool {
        self.output.clear();
        if self.option != EXPORT_NAME {
            // Where TLS is optional, the protocol lets only the options that choose an export demand it.
            let may_demand_tls = self.tls == TlsOffer::Required || matches!(self.option, INFO | GO);
            let denial = match refusal.denial {
                Denial::TlsRequired if !may_demand_tls => Denial::Policy,
                denial => denial,
            };
            self.replies().error(&Refusal::new(denial, &refusal.reason));
        }
        self.option != EXPORT_NAME
    }

    pub(crate) fn list(&mut self, name: &str) {
        self.replies().listed(name);
    }

    pub(crate) fn end_list(&mut self) {
        self.replies().ack();
    }

    pub(crate) fn grant(&mut self, name: &str, size: u64, writable: bool) {
        if self.option == EXPORT_NAME {
            self.output.extend(export_facts(size, writable));
            return self
                .output
                .extend(std::iter::repeat_n(0, if self.client_flags & NO_ZEROES == 0 { 124 } else { 0 }));
        }
        if self.wants_name {
            self.replies().name(name);
        }
        if self.wants_block_sizes {
            self.replies().block_sizes();
        }
        self.replies().export(size, writable);
        self.replies().ack();
    }

    /// Lists or selects those of the `available` contexts that the client asked for.
    pub(crate) fn offer_contexts(&mut self, mut available: Vec<Context>) -> Result<(), Refusal> {
        let (listing, queries) = (self.option == LIST_META_CONTEXT, std::mem::take(&mut self.queries));
        if !(listing && queries.is_empty()) {
            available.retain(|context| queries.iter().any(|query| context.matches(query, listing)));
        }
        if !listing && available.len() > MAX_CONTEXTS {
            return Err(Refusal::new(Denial::TooBig, format!("at most {MAX_CONTEXTS} contexts can be selected")));
        }
        for (id, context) in available.iter().enumerate() {
            self.replies().context(if listing { 0 } else { id }, &context.to_string());
        }
        self.replies().ack();
        if !listing {
            self.selected.1 = available;
        }
        Ok(())
    }

    pub(crate) fn is_structured(&self) -> bool {
        self.structured
    }

    /// The contexts that hold if the client enters the export `name`.
    pub(crate) fn contexts_for(&self, name: &str) -> Vec<Context> {
        if self.selected.0 == name { self.selected.1.clone() } else { Vec::new() }
    }
}
