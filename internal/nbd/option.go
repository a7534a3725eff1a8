package nbd

import "io"

// parseInfoOption reads the data of INFO and GO:
//
//	| name length u32 | name | count u16 | kind of information u16 ...
func parseInfoOption(data []byte) (name string, wanted []uint16, ok bool) {
	name, data, ok = cutString(data)
	if !ok || len(data) < 2 || len(data) != 2+2*int(wire.Uint16(data)) {
		return "", nil, false
	}
	for data = data[2:]; len(data) > 0; data = data[2:] {
		wanted = append(wanted, wire.Uint16(data))
	}
	return name, wanted, true
}

// parseMetaContextOption reads the data of LIST_META_CONTEXT and SET_META_CONTEXT:
//
//	| name length u32 | name | count u32 | (query length u32 | query) ...
func parseMetaContextOption(data []byte) (name string, queries []string, ok bool) {
	name, data, ok = cutString(data)
	if !ok || len(data) < 4 {
		return "", nil, false
	}
	count, data := wire.Uint32(data), data[4:]
	for range count {
		var query string
		if query, data, ok = cutString(data); !ok {
			return "", nil, false
		}
		queries = append(queries, query)
	}
	return name, queries, len(data) == 0
}

func cutString(data []byte) (text string, rest []byte, ok bool) {
	if len(data) < 4 {
		return "", nil, false
	}
	length, data := wire.Uint32(data), data[4:]
	if length > maxString || int(length) > len(data) {
		return "", nil, false
	}
	return string(data[:length]), data[length:], true
}

func appendString(out []byte, text string) []byte {
	return append(wire.AppendUint32(out, uint32(len(text))), text...)
}

func appendOption(out []byte, o option, data []byte) []byte {
	out = wire.AppendUint64(out, magicOption)
	out = wire.AppendUint32(out, uint32(o))
	return append(wire.AppendUint32(out, uint32(len(data))), data...)
}

// readAnswer reads one of a server's answers to an option.
func readAnswer(r io.Reader) (answer, []byte, error) {
	header, err := readBytes(r, 20)
	if err != nil {
		return 0, nil, err
	}
	length := wire.Uint32(header[16:])
	if wire.Uint64(header) != magicOptionReply || length > maxOptionLength {
		return 0, nil, errNotNBD
	}
	data, err := readBytes(r, length)
	return answer(wire.Uint32(header[12:])), data, err
}

func readBytes(r io.Reader, length uint32) ([]byte, error) {
	data := make([]byte, length)
	_, err := io.ReadFull(r, data)
	return data, err
}
