package nbd

import (
	"encoding/binary"
	"errors"
	"syscall"
)

// The numbers in this file are those of the NBD specification, doc/proto.md.
// All of them travel big-endian.
var wire = binary.BigEndian

const (
	magicGreeting    uint64 = 0x4e42444d41474943 // "NBDMAGIC"
	magicOption      uint64 = 0x49484156454f5054 // "IHAVEOPT"
	magicOptionReply uint64 = 0x0003e889045565a9
	magicRequest     uint32 = 0x25609513
	magicSimpleReply uint32 = 0x67446698
	magicChunk       uint32 = 0x668e33ef
)

// Handshake flags, the same for the server and the client.
const (
	fixedNewstyle = 1 << 0
	noZeroes      = 1 << 1
)

// maxString bounds names and messages, in bytes.
const maxString = 4096

type option uint32

const (
	optionExportName      option = 1
	optionAbort           option = 2
	optionList            option = 3
	optionStartTLS        option = 5
	optionInfo            option = 6
	optionGo              option = 7
	optionStructuredReply option = 8
	optionListMetaContext option = 9
	optionSetMetaContext  option = 10
)

// answer is the type of a reply to an option.
type answer uint32

const (
	answerAck         answer = 1
	answerServer      answer = 2
	answerInfo        answer = 3
	answerMetaContext answer = 4

	refusal            answer = 1 << 31
	refusalUnsupported        = refusal | 1
	refusalPolicy             = refusal | 2
	refusalInvalid            = refusal | 3
	refusalNeedsTLS           = refusal | 5
	refusalUnknown            = refusal | 6
	refusalTooBig             = refusal | 9
)

const (
	infoExport    uint16 = 0
	infoName      uint16 = 1
	infoBlockSize uint16 = 3
)

const (
	hasFlags        = 1 << 0
	sendFlush       = 1 << 2
	sendFUA         = 1 << 3
	sendTrim        = 1 << 5
	sendWriteZeroes = 1 << 6
	sendDF          = 1 << 7
	canMultiConn    = 1 << 8

	// TransmissionFlags says what every export can do. The client of a ServeConn
	// has no handshake to learn it from, and must be told.
	TransmissionFlags uint16 = hasFlags | sendFlush | sendFUA | sendTrim | sendWriteZeroes | canMultiConn
)

type command uint16

const (
	commandRead        command = 0
	commandWrite       command = 1
	commandDisconnect  command = 2
	commandFlush       command = 3
	commandTrim        command = 4
	commandWriteZeroes command = 6
	commandBlockStatus command = 7
)

type commandFlags uint16

const (
	flagFUA          commandFlags = 1 << 0
	flagNoHole       commandFlags = 1 << 1
	flagDontFragment commandFlags = 1 << 2
	flagOneExtent    commandFlags = 1 << 3
)

// chunkType is the type of a structured reply.
type chunkType uint16

const (
	chunkData        chunkType = 1
	chunkBlockStatus chunkType = 5
	chunkError       chunkType = 1<<15 | 1

	flagLastChunk uint16 = 1 << 0
)

const (
	allocationContext          = "base:allocation"
	allocationContextID uint32 = 1

	stateData uint32 = 0
	stateHole uint32 = 1<<0 | 1<<1 // not allocated, and reads as zeroes
)

// errno is the outcome of a request. The values are also Linux's.
type errno uint32

const (
	success      errno = 0
	errnoIO      errno = 5
	errnoInvalid errno = 22
	errnoNoSpace errno = 28
)

// errnoOf translates an export's error.
func errnoOf(err error) errno {
	switch {
	case err == nil:
		return success
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EFBIG):
		return errnoNoSpace
	default:
		return errnoIO
	}
}

// features is what a handshake agreed on.
type features struct {
	structuredReplies bool
	allocation        bool // the client selected base:allocation
}
