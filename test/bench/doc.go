// Package bench measures rmirror beside its peers. Each benchmark is a test behind
// the build tag "bench", and prints Markdown:
//
//	go test -tags bench -v -timeout 0 -run TestSpeed ./test/bench -size 1G -rounds 5
//
// A missed target is only printed. A mirror that ends up wrong fails the test.
// The files go to $TMPDIR, so that names the disk to measure. docs/performance.md has
// the method and the flags.
package bench
