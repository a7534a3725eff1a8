package nbd

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"
)

// greet returns a peer that may send options.
func greet(t testing.TB, path string) *peer {
	socket, err := net.Dial("unix", path)
	must(t, err)
	p := newPeer(t, socket)
	equal(t, "greeting", string(p.get(18)), "NBDMAGICIHAVEOPT\x00\x03")
	p.put(wire.AppendUint32(nil, fixedNewstyle))
	return p
}

// ask sends an option, and checks the kinds of all its answers.
func (p *peer) ask(o option, data []byte, want ...answer) {
	p.t.Helper()
	p.put(appendOption(nil, o, data))
	var got []answer
	for last := false; !last; {
		kind, _, err := readAnswer(p)
		must(p.t, err)
		got, last = append(got, kind), kind == answerAck || kind&refusal != 0
	}
	if !slices.Equal(got, want) {
		p.t.Fatalf("option %d: got the answers %x, want %x", o, got, want)
	}
}

func infoOption(name string) []byte { return wire.AppendUint16(appendString(nil, name), 0) }

func contextOption(name string, queries ...string) []byte {
	data := wire.AppendUint32(appendString(nil, name), uint32(len(queries)))
	for _, query := range queries {
		data = appendString(data, query)
	}
	return data
}

func TestRefusedOptionsLeaveTheHandshakeOpen(t *testing.T) {
	p := greet(t, listen(t, newTestServer(t, newMemoryExport(512))))
	p.ask(99, nil, refusalUnsupported)
	p.ask(optionStartTLS, nil, refusalPolicy)
	p.ask(optionList, []byte{0}, refusalInvalid)
	p.ask(optionStructuredReply, []byte{0}, refusalInvalid)
	p.ask(optionGo, infoOption("vg/nope"), refusalUnknown)
	p.ask(optionGo, infoOption(exportName)[:7], refusalInvalid)
	p.ask(optionInfo, infoOption(strings.Repeat("a", maxString+1)), refusalInvalid)
	p.ask(optionSetMetaContext, contextOption(exportName, allocationContext), refusalInvalid)
	p.ask(optionListMetaContext, append(contextOption(exportName), 0), refusalInvalid)
	p.ask(optionListMetaContext, contextOption("vg/nope"), refusalUnknown)

	p.ask(optionList, nil, answerServer, answerServer, answerAck)
	p.ask(optionListMetaContext, contextOption(exportName, "base:"), answerMetaContext, answerAck)
	p.ask(optionListMetaContext, contextOption(exportName, "qemu:"), answerAck)
	p.ask(optionInfo, infoOption(exportName), answerInfo, answerInfo, answerAck)
	p.ask(optionAbort, nil, answerAck)
	p.expectClosed()
}

func TestExportNameServesOldClients(t *testing.T) {
	path := listen(t, newTestServer(t, newMemoryExport(512)))
	p := greet(t, path)
	p.put(appendOption(nil, optionExportName, []byte(exportName)))
	equal(t, "size and flags", fmt.Sprintf("%x", p.get(134)), "0000000000000200016d"+strings.Repeat("00", 124))
	p.send(newRequest(commandFlush, 1, 0, 0))
	p.expect(outcomes{1: success})

	p = greet(t, path)
	p.put(appendOption(nil, optionExportName, []byte("vg/nope")))
	p.expectClosed()
}

func TestAllocationHoldsOnlyForTheExportItWasSelectedFor(t *testing.T) {
	path := listen(t, newTestServer(t, newMemoryExport(512)))
	const chunk, name = "668e33ef0001", "0000000000000007"
	for export, want := range map[string]string{
		exportName: chunk + "0005" + name + "0000000c" + "00000001" + "0000020000000003",
		"vg/other": chunk + "8001" + name + "00000006" + "00000016" + "0000",
	} {
		p := greet(t, path)
		p.ask(optionStructuredReply, nil, answerAck)
		p.ask(optionSetMetaContext, contextOption(exportName, "x:y", allocationContext), answerMetaContext, answerAck)
		p.ask(optionGo, infoOption(export), answerInfo, answerInfo, answerAck)
		p.send(newRequest(commandBlockStatus, 7, 0, 512))
		equal(t, "block status of "+export, fmt.Sprintf("%x", p.get(int64(len(want)/2))), want)
	}
}

func TestAnOversizedOptionIsRefusedUnread(t *testing.T) {
	p := greet(t, listen(t, newTestServer(t, newMemoryExport(512))))
	p.put(appendOption(nil, optionGo, make([]byte, maxOptionLength+1))[:16])
	kind, _, err := readAnswer(p)
	must(t, err)
	equal(t, "answer", kind, refusalTooBig)
	p.expectClosed()
}

func TestASilentClientIsDropped(t *testing.T) {
	server := newTestServer(t, newMemoryExport(512))
	server.handshakeTimeout = time.Millisecond
	socket, err := net.Dial("unix", listen(t, server))
	must(t, err)
	p := newPeer(t, socket)
	_, _ = readBytes(p, 18) // the time may run out even before the greeting
	p.expectClosed()
}

func TestTheSmallestBlockSizeIsTheExportsSector(t *testing.T) {
	for sector, want := range map[int]uint32{0: 1, 512: 512, 4096: 4096} {
		export := newMemoryExport(8192)
		export.sector = sector
		p := greet(t, listen(t, newTestServer(t, export)))
		p.put(appendOption(nil, optionInfo, infoOption(exportName)))
		var minimum uint32
		for minimum == 0 {
			kind, data, err := readAnswer(p)
			must(t, err)
			equal(t, "the answer", kind, answerInfo)
			if wire.Uint16(data) == infoBlockSize {
				minimum = wire.Uint32(data[2:])
			}
		}
		equal(t, "the minimum", minimum, want)
	}
}
