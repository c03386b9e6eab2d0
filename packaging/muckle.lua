-- Wireshark's dissector for Muckle. It shows what is in the clear, by the names of docs/protocol.md.
local muckle = Proto("muckle", "Muckle hybrid key exchange")

local HEADER, ALERT, RECORD, TAG, HASH = 4, 0x40, 0x41, 16, 48
local LONGEST = 200000
local DEFAULT_PORT = 7400
local PSK, RESUMES, LATER = 3, 4, 8

local types = { [ALERT] = "alert", [RECORD] = "record" }
for number = 1, 9 do types[number] = "m" .. number end
local modes = { "kem", "signature", "psk" }
local aeads = { "AES-256-GCM", "ChaCha20-Poly1305" }
local kems = {
    [0x0000] = "none", [0x0001] = "X25519", [0x0002] = "P-384",
    [0x0101] = "ML-KEM-512", [0x0102] = "ML-KEM-768", [0x0103] = "ML-KEM-1024",
    [0x0201] = "HQC-1", [0x0202] = "HQC-3", [0x0203] = "HQC-5",
    [0x0301] = "FrodoKEM-640-SHAKE", [0x0302] = "FrodoKEM-976-SHAKE", [0x0303] = "FrodoKEM-1344-SHAKE",
}
local extension_names = { [0x0010] = "seeding", [0x0011] = "binding", [0x0012] = "mixing" }
-- In the order of muckle_result.
local alerts = {
    "usage", "memory", "internal", "io", "config", "key file", "limit", "timeout", "busy", "malformed", "truncated",
    "version", "suite", "unknown peer", "refused", "auth", "certificate", "untrusted", "expired", "revoked",
    "wrong peer", "qkd", "qkd policy", "qkd mismatch", "qkd reused", "continuity", "state", "superseded", "resumption",
}
-- For each mode, what the messages from m3 on hold.
local contents = {
    { "certificate", "ciphertexts", "certificate", "ciphertexts", "MAC", "MAC" },
    { "certificate", "signatures", "MAC", "certificate", "signatures", "MAC", "MAC" },
    { "MAC", "MAC", "MAC" },
}

local f = {}
local function define(kind, name, title, ...)
    f[name] = ProtoField[kind]("muckle." .. name, title, ...)
end
define("uint8", "type", "Frame", base.DEC, types)
define("uint24", "length", "Length")
define("uint8", "version", "Version")
define("uint8", "mode", "Mode", base.DEC, modes)
define("uint16", "kem", "Post-quantum KEM", base.HEX, kems)
define("uint16", "classical_kem", "Classical KEM", base.HEX, kems)
define("uint8", "aead", "AEAD", base.DEC, aeads)
define("uint8", "flags", "Flags", base.HEX)
define("bool", "qkd_optional", "QKD is optional", 8, nil, 1)
define("bool", "may_start_afresh", "May start afresh", 8, nil, 2)
define("bool", "resumes", "Resumes", 8, nil, RESUMES)
define("bool", "later_stage", "A later stage", 8, nil, LATER)
define("bool", "qkd_used", "The QKD key is used", 8, nil, 1)
define("bool", "starts_afresh", "Starts afresh", 8, nil, 2)
define("string", "name", "Initiator's name")
define("string", "purpose", "Purpose")
define("string", "key_id", "QKD key ID")
define("string", "network", "QKD network")
define("uint8", "networks_used", "Further QKD keys that are used", base.HEX)
define("uint16", "extension", "Extension", base.HEX, extension_names)
define("uint8", "extension_flags", "Flags", base.HEX)
define("uint8", "alert", "Alert (not authenticated)", base.DEC, alerts)
define("string", "alert_text", "Text")
define("string", "content", "Content")
define("uint32", "payload_size", "Payload size")
for name, title in pairs({
    n_i = "n_I", n_r = "n_R", pk_pq = "pk_pq", pk_c = "pk_c", c_pq = "c_pq", c_c = "c_c",
    state_id = "State ID", previous = "Previous stage's ID", known = "Known certificate",
    offer_id = "ID of the offered state", bound_id = "ID of a state to bind", extension_value = "Value",
    state_mac = "State MAC", psk_mac = "PSK MAC", binder = "QKD binder", encrypted = "Encrypted",
}) do
    define("bytes", name, title)
end
muckle.fields = f
local malformed = ProtoExpert.new("muckle.malformed", "The fields do not fill the frame exactly",
    expert.group.MALFORMED, expert.severity.ERROR)
muckle.experts = { malformed }

local function has(flags, flag)
    return math.floor(flags / flag) % 2 == 1
end

-- Adds fields to a tree, one after the other. Reading past the end is an error, which show_frame catches.
local Reader = {}
Reader.__index = Reader

local function reader(tvb, at, stop, tree)
    return setmetatable({ tvb = tvb, at = at, stop = stop, tree = tree }, Reader)
end

function Reader:left()
    return self.stop - self.at
end

function Reader:take(size)
    assert(size <= self:left())
    self.at = self.at + size
    return size > 0 and self.tvb(self.at - size, size) or nil
end

-- Gives the bytes, or nil if there are none, and the new item.
function Reader:field(field, size)
    local range = self:take(size)
    return range, range and self.tree:add(field, range)
end

function Reader:number(field, size)
    return self:field(field, size):uint()
end

function Reader:sized(field, width)
    return self:field(field, self:take(width):uint())
end

function Reader:flags(...)
    local range, item = self:field(f.flags, 1)
    for _, flag in ipairs({ ... }) do item:add(flag, range) end
    return range:uint()
end

function Reader:part(size, tree)
    self:take(size)
    return reader(self.tvb, self.at - size, self.at, tree or self.tree)
end

local function flags_alone(r)
    r:field(f.extension_flags, 1)
end

local extensions_of = {
    m1 = {
        seeding = function(r)
            flags_alone(r)
            r:field(f.offer_id, r:left())
        end,
        binding = function(r)
            while r:left() > 0 do r:field(f.bound_id, 16) end
        end,
        mixing = function(r)
            r:sized(f.network, 1)
            while r:left() > 0 do
                r:sized(f.network, 1)
                r:sized(f.key_id, 1)
                r:field(f.binder, HASH)
            end
        end,
    },
    m2 = { seeding = flags_alone, binding = flags_alone, mixing = function(r) r:field(f.networks_used, 1) end },
}

local function show_extensions(body, message)
    local all = body:part(body:take(2):uint())
    while all:left() > 0 do
        local number, item = all:field(f.extension, 2)
        local value = all:part(all:take(2):uint(), item)
        local show = extensions_of[message][extension_names[number:uint()]]
        if show then show(value) end
        value:field(f.extension_value, value:left())
    end
end

-- Each of these shows a frame's body, and may give some words for the summary.
local show = {}

function show.m1(r, connection)
    if r:number(f.version, 1) ~= 1 then
        r:take(r:left())
        return "an unknown version"
    end
    connection.mode = r:number(f.mode, 1)
    local kem = r:number(f.kem, 2)
    r:field(f.classical_kem, 2)
    r:field(f.aead, 1)
    local flags = r:flags(f.qkd_optional, f.may_start_afresh, f.resumes, f.later_stage)
    r:field(f.n_i, 32)
    local name = r:sized(f.name, 1)
    r:sized(f.purpose, 1)
    r:field(f.state_id, 16)
    r:field(f.previous, has(flags, LATER) and 16 or 0)
    local key_id = r:sized(f.key_id, 1)
    for _ = 1, r:take(1):uint() do r:field(f.known, HASH) end
    r:sized(f.pk_pq, 2)
    r:sized(f.pk_c, 2)
    show_extensions(r, "m1")
    r:field(f.state_mac, has(flags, RESUMES) and 0 or HASH)
    r:field(f.psk_mac, connection.mode == PSK and HASH or 0)
    r:field(f.binder, key_id and HASH or 0)
    -- The name is a stranger's text, so the summary takes only what a name may hold.
    return string.format("from %s, %s, %s, %s", (name:raw():gsub("[^%w._-]", "?")), modes[connection.mode] or "?",
        kems[kem] or "?", key_id and "with QKD" or "no QKD")
end

function show.m2(r)
    r:flags(f.qkd_used, f.starts_afresh)
    r:field(f.n_r, 32)
    r:sized(f.c_pq, 2)
    r:sized(f.c_c, 2)
    show_extensions(r, "m2")
    r:field(f.psk_mac, r:left() > 0 and HASH or 0)
end

function show.alert(r)
    local code = r:number(f.alert, 1)
    r:field(f.alert_text, r:left())
    return alerts[code] or tostring(code)
end

-- Its kind is encrypted, and so are the later stages that travel in records.
function show.record(r)
    local size = r:left() - TAG - 1
    assert(size >= 0)
    r:field(f.encrypted, r:left())
    r.tree:add(f.payload_size, size):set_generated()
    return size .. " bytes"
end

local function show_encrypted(r, connection, number)
    local content = (contents[connection.mode] or {})[number - 2]
    r:field(f.encrypted, r:left())
    if content then r.tree:add(f.content, content):set_generated() end
    return content
end

local stream_number = Field.new("tcp.stream")
local connections

function muckle.init()
    connections = {}
end

-- One packet can end several frames. The fence keeps the words of each from being cleared by the next.
local function summarize(pinfo, words)
    pinfo.cols.protocol = "Muckle"
    pinfo.cols.info = words .. " "
    pinfo.cols.info:fence()
end

local function show_frame(tvb, pinfo, tree)
    local stream = stream_number().value
    connections[stream] = connections[stream] or {}
    local item = tree:add(muckle, tvb())
    local r = reader(tvb, 0, tvb:len(), item)
    local number = r:number(f.type, 1)
    r:field(f.length, 3)

    local name = types[number]
    local sound, words = pcall(show[name] or show_encrypted, r, connections[stream], number)
    if not sound or r:left() > 0 then
        item:add_proto_expert_info(malformed)
        words = "malformed"
    end
    words = name .. (words and " (" .. words .. ")" or "")
    item:append_text(": " .. words)
    summarize(pinfo, words)
end

local function is_header(tvb, at)
    return types[tvb(at, 1):uint()] and (tvb:len() - at < HEADER or tvb(at + 1, 3):uint() <= LONGEST)
end

function muckle.dissector(tvb, pinfo, tree)
    local at = 0
    -- A capture may begin within a frame, or have its packets cut short.
    while at < tvb:len() and tvb:len() == tvb:reported_len() and is_header(tvb, at) do
        local left = tvb:len() - at
        local size = left >= HEADER and HEADER + tvb(at + 1, 3):uint()
        if not size or size > left then
            pinfo.desegment_offset = at
            pinfo.desegment_len = size and size - left or DESEGMENT_ONE_MORE_SEGMENT
            return tvb:len()
        end
        show_frame(tvb(at, size):tvb(), pinfo, tree)
        at = at + size
    end
    return at
end

-- Every connection begins with an m1, whose first bytes are unlike those of any other protocol.
local function take_if_m1(tvb, pinfo, tree)
    local is_m1 = tvb:len() >= 11 and tvb(0, 2):uint() == 0x0100 and tvb(4, 1):uint() == 1 and modes[tvb(5, 1):uint()]
        and tvb(6, 2):uint() > 0x100 and kems[tvb(6, 2):uint()] and kems[tvb(8, 2):uint()] and aeads[tvb(10, 1):uint()]
    if not is_m1 then return false end
    pinfo.conversation = muckle
    muckle.dissector(tvb, pinfo, tree)
    return true
end

local ports = DissectorTable.get("tcp.port")
ports:add(DEFAULT_PORT, muckle)
muckle:register_heuristic("tcp", take_if_m1)

-- On a port that another protocol has, such as 443, Wireshark tries no heuristic. There we ask for the first look at each
-- new connection, and the other protocol gets all that is no m1.
local first_look = Proto("muckle_first_look", "Muckle on another protocol's port")
local on_syn = Proto("muckle_on_syn", "Muckle's watch for new connections")
local tcp_flags, SYN = Field.new("tcp.flags"), 2

function first_look.dissector(tvb, pinfo, tree)
    return take_if_m1(tvb, pinfo, tree) and tvb:len() or 0
end

function on_syn.dissector(_, pinfo)
    local flags = not pinfo.visited and tcp_flags()
    if flags and has(flags.value, SYN) and (ports:get_dissector(pinfo.dst_port) or ports:get_dissector(pinfo.src_port)) then
        pinfo.conversation = first_look
    end
end
register_postdissector(on_syn)
