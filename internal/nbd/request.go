package nbd

import (
	"errors"

	"rmirror/internal/block"
)

// A request's header is
//
//	0      4      6        8       16      24      28
//	| magic | flags | command | cookie | offset | length |
//
// and only a write has a payload after it.
const (
	headerSize = 28
	maxPayload = block.MaxWrite
)

var errBadMagic = errors.New("a request does not start with the NBD magic number")

// cookie is the client's name for a request, which the reply repeats.
type cookie uint64

type request struct {
	flags   commandFlags
	command command
	cookie  cookie
	block.Range
}

func parseRequest(header []byte) (request, error) {
	if wire.Uint32(header) != magicRequest {
		return request{}, errBadMagic
	}
	return request{
		flags:   commandFlags(wire.Uint16(header[4:])),
		command: command(wire.Uint16(header[6:])),
		cookie:  cookie(wire.Uint64(header[8:])),
		Range:   block.Range{Offset: int64(wire.Uint64(header[16:])), Length: int64(wire.Uint32(header[24:]))},
	}, nil
}

func (r request) appendTo(out []byte) []byte {
	out = wire.AppendUint32(out, magicRequest)
	out = wire.AppendUint16(out, uint16(r.flags))
	out = wire.AppendUint16(out, uint16(r.command))
	out = wire.AppendUint64(out, uint64(r.cookie))
	out = wire.AppendUint64(out, uint64(r.Offset))
	return wire.AppendUint32(out, uint32(r.Length))
}

// payloadSize returns how many bytes follow the header, even if it is refused.
func (r request) payloadSize() int64 {
	if r.command == commandWrite {
		return r.Length
	}
	return 0
}

// check is the only validation that a request gets.
func (r request) check(exportSize int64, agreed features) errno {
	allowed, pastTheEnd := flagFUA, errnoInvalid
	switch r.command {
	case commandRead:
		if agreed.structuredReplies {
			allowed |= flagDontFragment
		}
	case commandWrite:
		pastTheEnd = errnoNoSpace
	case commandWriteZeroes:
		allowed, pastTheEnd = allowed|flagNoHole, errnoNoSpace
	case commandBlockStatus:
		if !agreed.allocation {
			return errnoInvalid
		}
		allowed |= flagOneExtent
	case commandFlush, commandTrim:
	default:
		return errnoInvalid
	}

	switch {
	case r.flags&^allowed != 0:
		return errnoInvalid
	case r.command == commandFlush:
		return success
	case r.Length == 0:
		return errnoInvalid
	case r.Length > maxPayload && (r.command == commandRead || r.command == commandWrite):
		return errnoInvalid
	case r.Offset < 0 || r.Offset > exportSize-r.Length:
		return pastTheEnd
	}
	return success
}
