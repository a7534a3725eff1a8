package nbd

import (
	"bytes"
	"log/slog"
	"net"
	"slices"
	"testing"
	"time"
)

// script is a socket that delivers fixed bytes, a few at a time, and records the response.
type script struct {
	net.Conn
	in   *bytes.Reader
	step int
	out  bytes.Buffer
}

func (s *script) Read(into []byte) (int, error)  { return s.in.Read(into[:min(len(into), s.step)]) }
func (s *script) Write(data []byte) (int, error) { return s.out.Write(data) }
func (*script) Close() error                     { return nil }
func (*script) SetDeadline(time.Time) error      { return nil }
func (*script) SetReadDeadline(time.Time) error  { return nil }
func (*script) SetWriteDeadline(time.Time) error { return nil }

// FuzzHandshake checks that any input gets well-formed answers.
func FuzzHandshake(f *testing.F) {
	flags := wire.AppendUint32(nil, fixedNewstyle|noZeroes)
	f.Add(appendOption(slices.Clone(flags), optionExportName, []byte(exportName)))
	f.Add(slices.Concat(flags,
		appendOption(nil, optionList, nil),
		appendOption(nil, optionStructuredReply, nil),
		appendOption(nil, optionListMetaContext, contextOption(exportName)),
		appendOption(nil, optionSetMetaContext, contextOption(exportName, allocationContext)),
		appendOption(nil, optionGo, infoOption(exportName))))
	catalog := mapCatalog{exportName: newMemoryExport(512)}

	f.Fuzz(func(t *testing.T, stream []byte) {
		socket := &script{in: bytes.NewReader(stream), step: 7}
		h, err := negotiate(socket, door{catalog: catalog, timeout: patience, admit: func() bool { return true }})
		if err == nil {
			equal(t, "the chosen export", h.exportName, exportName)
			if h.option == optionExportName {
				return
			}
		}
		for socket.out.Next(18); socket.out.Len() > 0; {
			_, _, err := readAnswer(&socket.out)
			must(t, err)
		}
	})
}

// FuzzTransmission compares a connection with one that takes a request at a time.
func FuzzTransmission(f *testing.F) {
	const size = 64 << 10
	f.Add(uint16(5), encode(
		newRequest(commandWrite, 1, 10, 40).with(flagFUA), newRequest(commandRead, 2, 0, 99), newRequest(commandTrim, 3, 20, 4),
		newRequest(commandWrite, 4, size, 9), newRequest(commandFlush, 5, 0, 0), newRequest(commandDisconnect, 6, 0, 0)))
	f.Add(uint16(60_000), encode(newRequest(commandWrite, 1, 0, narrowSize+1), newRequest(commandWriteZeroes, 2, 5, 5)))
	memory := newMemory()
	f.Cleanup(memory.free)

	f.Fuzz(func(t *testing.T, step uint16, stream []byte) {
		export := newMemoryExport(size)
		socket := &script{in: bytes.NewReader(stream), step: 1 + int(step)}
		_ = transmit(t.Context(), socket, export, features{}, memory, slog.New(slog.DiscardHandler))

		content, replyBytes, whole := replay(stream, size)
		equal(t, "memory still lent", memory.lentBytes(), 0)
		if !bytes.Equal(export.content(), content) {
			t.Fatal("the export differs from the model")
		}
		if whole {
			equal(t, "bytes of replies", int64(socket.out.Len()), replyBytes)
		}
	})
}

// replay is the model. A stream is whole unless it ends within a payload.
func replay(stream []byte, size int64) (content []byte, replyBytes int64, whole bool) {
	content = make([]byte, size)
	for len(stream) >= headerSize {
		r, err := parseRequest(stream)
		if err != nil || r.command == commandDisconnect {
			break
		}
		if stream = stream[headerSize:]; r.payloadSize() > int64(len(stream)) {
			return content, replyBytes, false
		}
		payload := stream[:r.payloadSize()]
		stream = stream[len(payload):]
		replyBytes += simpleReplySize
		switch {
		case r.check(size, features{}) != success, r.command == commandFlush:
		case r.command == commandRead:
			replyBytes += r.Length
		default:
			clear(content[r.Offset:r.End()])
			copy(content[r.Offset:], payload)
		}
	}
	return content, replyBytes, true
}
