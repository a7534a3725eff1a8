package nbd

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"rmirror/internal/block"
)

const (
	// handshakeTimeout bounds the whole handshake.
	handshakeTimeout = 30 * time.Second
	// maxOptionLength leaves room for a name and queries of the greatest length.
	maxOptionLength = 4 * maxString
)

// door is the terms on which a listener's clients get in.
type door struct {
	catalog Catalog
	timeout time.Duration
	// tls, unless nil, is required of every client.
	tls *tls.Config
	// admit is asked last, and reports whether there is room for the client.
	admit func() bool
}

// handshake is the server's side of fixed newstyle negotiation. The client sends
// options, and each gets one or more answers:
//
//	0      8       12      16              0      8       12      16      20
//	| magic | option | length | data        | magic | option | answer | length | data
type handshake struct {
	door
	socket  net.Conn // read without a buffer: what follows the last option is a request
	out     *bufio.Writer
	secured bool // socket is under TLS

	omitZeroes bool
	option     option // the one being answered
	// allocationFor is the export that base:allocation was selected for.
	allocationFor string

	export     Export // the handshake ends when this is set
	exportName string
	agreed     features
}

// negotiate runs a handshake until the client has chosen an export. It returns
// io.EOF if the client leaves in good order.
func negotiate(socket net.Conn, d door) (*handshake, error) {
	if err := socket.SetDeadline(time.Now().Add(d.timeout)); err != nil {
		return nil, err
	}
	h := &handshake{door: d, socket: socket, out: bufio.NewWriter(socket)}
	err := h.greet()
	for err == nil && h.export == nil {
		err = h.answerOption()
		if flushErr := h.out.Flush(); err == nil {
			err = flushErr
		}
	}
	if err != nil {
		return nil, fmt.Errorf("handshake: %w", err)
	}
	return h, socket.SetDeadline(time.Time{})
}

func (h *handshake) greet() error {
	greeting := wire.AppendUint64(wire.AppendUint64(nil, magicGreeting), magicOption)
	h.put(wire.AppendUint16(greeting, fixedNewstyle|noZeroes))
	if err := h.out.Flush(); err != nil {
		return err
	}
	response, err := readBytes(h.socket, 4)
	if err != nil {
		return err
	}
	flags := wire.Uint32(response)
	if flags&^(fixedNewstyle|noZeroes) != 0 {
		return fmt.Errorf("the client sent the unknown flags %#x", flags)
	}
	h.omitZeroes = flags&noZeroes != 0
	return nil
}

func (h *handshake) answerOption() error {
	header, err := readBytes(h.socket, 16)
	if err != nil {
		return err
	}
	if wire.Uint64(header) != magicOption {
		return errors.New("an option does not start with the NBD magic number")
	}
	h.option = option(wire.Uint32(header[8:]))
	length := wire.Uint32(header[12:])
	if length > maxOptionLength {
		err := fmt.Errorf("an option of %d bytes is over the limit of %d", length, maxOptionLength)
		if h.option != optionExportName {
			h.refuse(refusalTooBig, err.Error())
		}
		return err
	}
	data, err := readBytes(h.socket, length)
	if err != nil {
		return err
	}

	if h.tls != nil && !h.secured && h.option != optionAbort {
		return h.answerBeforeTLS(data)
	}
	switch h.option {
	case optionStartTLS:
		if h.secured {
			h.refuse(refusalInvalid, "TLS has begun already")
		} else {
			h.refuse(refusalPolicy, "this address has no TLS; give the daemon --nbd-tls, and use its --nbd address")
		}
	case optionExportName:
		return h.answerExportName(string(data))
	case optionAbort:
		h.answer(answerAck, nil)
		return io.EOF
	case optionList:
		h.answerList(data)
	case optionInfo, optionGo:
		h.answerInfo(data)
	case optionStructuredReply:
		h.answerStructuredReply(data)
	case optionListMetaContext, optionSetMetaContext:
		h.answerMetaContext(data)
	default:
		h.refuse(refusalUnsupported, "this server does not support the option")
	}
	return nil
}

// answerExportName serves old clients. Their option has no way to be refused.
func (h *handshake) answerExportName(name string) error {
	export, err := h.catalog.Open(name)
	if err != nil {
		return err
	}
	if !h.admit() {
		return errTooManyClients
	}
	h.put(h.appendSizeAndFlags(nil, export))
	if !h.omitZeroes {
		h.put(make([]byte, 124))
	}
	h.choose(name, export)
	return nil
}

func (h *handshake) answerList(data []byte) {
	if len(data) > 0 {
		h.refuseMalformed()
		return
	}
	for _, name := range h.catalog.Names() {
		h.answer(answerServer, appendString(nil, name))
	}
	h.answer(answerAck, nil)
}

func (h *handshake) answerInfo(data []byte) {
	name, wanted, ok := parseInfoOption(data)
	if !ok {
		h.refuseMalformed()
		return
	}
	export, err := h.catalog.Open(name)
	if err != nil {
		h.refuse(refusalUnknown, err.Error())
		return
	}
	if h.option == optionGo && !h.admit() {
		h.refuse(refusalPolicy, errTooManyClients.Error())
		return
	}
	h.answer(answerInfo, h.appendSizeAndFlags(wire.AppendUint16(nil, infoExport), export))
	sizes := wire.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{uint32(max(1, export.Sector())), block.Size, maxPayload} { // minimum, preferred, maximum
		sizes = wire.AppendUint32(sizes, size)
	}
	h.answer(answerInfo, sizes)
	if slices.Contains(wanted, infoName) {
		h.answer(answerInfo, append(wire.AppendUint16(nil, infoName), name...))
	}
	h.answer(answerAck, nil)
	if h.option == optionGo {
		h.choose(name, export)
	}
}

func (h *handshake) answerStructuredReply(data []byte) {
	if len(data) > 0 {
		h.refuseMalformed()
		return
	}
	h.agreed.structuredReplies = true
	h.answer(answerAck, nil)
}

func (h *handshake) answerMetaContext(data []byte) {
	selecting := h.option == optionSetMetaContext
	if selecting {
		h.agreed.allocation = false // even if this attempt fails
	}
	name, queries, ok := parseMetaContextOption(data)
	if !ok {
		h.refuseMalformed()
		return
	}
	if selecting && !h.agreed.structuredReplies {
		h.refuse(refusalInvalid, "ask for structured replies first")
		return
	}
	if _, err := h.catalog.Open(name); err != nil {
		h.refuse(refusalUnknown, err.Error())
		return
	}
	named := slices.Contains(queries, allocationContext)
	switch {
	case selecting && named:
		h.agreed.allocation, h.allocationFor = true, name
		h.answer(answerMetaContext, append(wire.AppendUint32(nil, allocationContextID), allocationContext...))
	case !selecting && (named || len(queries) == 0 || slices.Contains(queries, "base:")):
		h.answer(answerMetaContext, append(wire.AppendUint32(nil, 0), allocationContext...))
	}
	h.answer(answerAck, nil)
}

func (h *handshake) choose(name string, export Export) {
	h.export, h.exportName = export, name
	h.agreed.allocation = h.agreed.allocation && h.allocationFor == name
}

func (h *handshake) appendSizeAndFlags(out []byte, export Export) []byte {
	flags := TransmissionFlags
	if h.agreed.structuredReplies {
		flags |= sendDF
	}
	return wire.AppendUint16(wire.AppendUint64(out, uint64(export.Size())), flags)
}

func (h *handshake) refuseMalformed() { h.refuse(refusalInvalid, "the option is malformed") }

func (h *handshake) refuse(kind answer, message string) {
	h.answer(kind, []byte(strings.ToValidUTF8(message[:min(len(message), maxString)], "")))
}

func (h *handshake) answer(kind answer, data []byte) {
	header := wire.AppendUint64(nil, magicOptionReply)
	header = wire.AppendUint32(header, uint32(h.option))
	header = wire.AppendUint32(header, uint32(kind))
	h.put(wire.AppendUint32(header, uint32(len(data))))
	h.put(data)
}

// put buffers output. The next Flush reports a failure.
func (h *handshake) put(data []byte) { _, _ = h.out.Write(data) }
