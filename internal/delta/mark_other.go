//go:build !amd64 || purego

package delta

func mark(marks []uint64, data []byte, above int32) { markPortably(marks, data, above) }
