// Package web tests the dashboard in Chromium.
package web

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	desktopWidth, phoneWidth = 1200, 360
	// elsewhere is a name that its owner has pointed at loopback. The browser resolves no other.
	elsewhere = "elsewhere.example"
)

// browser is a Chromium with one tab.
type browser struct {
	t   *testing.T
	ctx context.Context

	mu                   sync.Mutex
	requests, complaints []string
}

func newBrowser(t *testing.T) *browser {
	testtool.Need(t, "chromium")
	path, _ := exec.LookPath("chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WSURLReadTimeout(rig.Patience),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP "+elsewhere+" 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	b := &browser{t: t}
	b.ctx, stop = chromedp.NewContext(ctx, chromedp.WithListener(b.note))
	t.Cleanup(stop)
	b.resize(desktopWidth)
	return b
}

func (b *browser) note(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		b.requests = append(b.requests, e.Request.URL)
	case *runtime.EventExceptionThrown:
		b.complaints = append(b.complaints, e.ExceptionDetails.Text)
	case *log.EventEntryAdded:
		b.complaints = append(b.complaints, e.Entry.Text)
	}
}

func (b *browser) do(action chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, action); err != nil {
		b.t.Fatal(err)
	}
}

func (b *browser) open(address string) { b.do(chromedp.Navigate("http://" + address)) }

func (b *browser) resize(width int64) { b.do(chromedp.EmulateViewport(width, 600)) }

func evaluate[T any](b *browser, format string, args ...any) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(format, args...)))
	if err != nil {
		b.t.Fatal(err)
	}
	return value
}

// await waits until the elements that a selector finds, together, say all the parts.
func (b *browser) await(selector string, parts ...string) {
	b.t.Helper()
	script := fmt.Sprintf(`[...document.querySelectorAll(%q)].map(e => e.textContent).join("\n")`, selector)
	rig.Eventually(b.t, func() error {
		text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script)) // fails while a page is being left
		for _, part := range parts {
			if err == nil && !strings.Contains(text, part) {
				err = fmt.Errorf("%s says %q, without %q", selector, text, part)
			}
		}
		return err
	})
}

func (b *browser) count(selector string) int {
	return evaluate[int](b, `document.querySelectorAll(%q).length`, selector)
}

// requireFits checks that nothing needs scrolling sideways, and that the answer needs no scrolling at all.
func (b *browser) requireFits() {
	b.t.Helper()
	for _, width := range []int64{phoneWidth, 768, desktopWidth} {
		b.resize(width)
		if needed := evaluate[int64](b, `document.documentElement.scrollWidth`); needed > width {
			b.t.Errorf("at a width of %d, the page needs %d", width, needed)
		}
		if !evaluate[bool](b, `document.querySelector("h1").getBoundingClientRect().bottom < 200`) {
			b.t.Errorf("at a width of %d, the answer is not at the top", width)
		}
	}
}

// requireSelfContained checks that all came from one address, and that the browser had no complaint.
func (b *browser) requireSelfContained(address string) {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, url := range b.requests {
		if !strings.HasPrefix(url, "http://"+address+"/") {
			b.t.Errorf("the page asked for %s", url)
		}
	}
	if len(b.requests) == 0 || len(b.complaints) > 0 {
		b.t.Errorf("after %d requests, the browser says %q", len(b.requests), b.complaints)
	}
}
