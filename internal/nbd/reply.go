package nbd

// A reply is simple:
//
//	0      4      8       16
//	| magic | errno | cookie | a read's data
//
// or, for reads and block status once the client has asked for structured
// replies, a single chunk:
//
//	0      4      6     8       16      20
//	| magic | flags | type | cookie | length | payload
const simpleReplySize = 16

type reply struct {
	request
	errno errno
	// body is a read's data or a block status's descriptors.
	body loan
}

// appendHeader appends all that comes before the body.
func (r *reply) appendHeader(out []byte, agreed features) []byte {
	switch {
	case !agreed.structuredReplies || r.command != commandRead && r.command != commandBlockStatus:
		out = wire.AppendUint32(out, magicSimpleReply)
		out = wire.AppendUint32(out, uint32(r.errno))
		return wire.AppendUint64(out, uint64(r.cookie))
	case r.errno != success:
		const messageLength = 0
		out = wire.AppendUint32(r.appendChunk(out, chunkError, 4+2), uint32(r.errno))
		return wire.AppendUint16(out, messageLength)
	case r.command == commandRead:
		return wire.AppendUint64(r.appendChunk(out, chunkData, 8), uint64(r.Offset))
	default:
		return wire.AppendUint32(r.appendChunk(out, chunkBlockStatus, 4), allocationContextID)
	}
}

func (r *reply) appendChunk(out []byte, kind chunkType, bytesBeforeBody int) []byte {
	out = wire.AppendUint32(out, magicChunk)
	out = wire.AppendUint16(out, flagLastChunk)
	out = wire.AppendUint16(out, uint16(kind))
	out = wire.AppendUint64(out, uint64(r.cookie))
	return wire.AppendUint32(out, uint32(bytesBeforeBody+len(r.body.bytes)))
}
