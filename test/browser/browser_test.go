// Package browser drives the demo, the console and the example page in Chromium. make test-browser runs it.
//
// TESTFLAGS='-screenshots FOLDER' keeps a picture of each view.
package browser

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/tideline-feed/tideline/internal/testbed"
)

var (
	screenshots = flag.String("screenshots", "", "a `folder` for pictures")
	binary      string
)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "tideline-browser-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary, err = testbed.Build(dir)
	if err != nil {
		panic(err)
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start returns a server that is listening, though it may not be ready.
func start(t *testing.T, command string, flags ...string) *testbed.Server {
	s, err := testbed.Serve(binary, command, append(flags, "--data="+t.TempDir())...)
	must(t, err)
	t.Cleanup(s.Kill)
	return s
}

// A tab fails its test on any exception, and on anything that the content security policy blocks.
type tab struct {
	*testing.T
	ctx context.Context
}

func open(t *testing.T, url string) *tab {
	// chromedp turns the sandbox off for root alone, for whom Chromium won't start with it.
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.StartTimeout(testbed.Timeout),
		chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx, chromedp.WithListener(func(event any) {
		switch event := event.(type) {
		case *runtime.EventExceptionThrown:
			t.Error(event.ExceptionDetails)
		case *cdplog.EventEntryAdded:
			if event.Entry.Source == cdplog.EntrySourceSecurity {
				t.Error(event.Entry.Text)
			}
		}
	}))
	t.Cleanup(closeTab)
	b := &tab{T: t, ctx: ctx}
	must(t, chromedp.Do(ctx))
	b.view(1280, 800, "light")
	run(b, chromedp.Navigate(url))
	return b
}

func run[T any](b *tab, action chromedp.Action[T]) T {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testbed.Timeout)
	defer cancel()
	v, err := chromedp.Run(ctx, action)
	must(b.T, err)
	return v
}

func (b *tab) view(width, height int64, scheme string) {
	run(b, chromedp.EmulateViewport(width, height))
	media := emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	}
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, media)
	must(b.T, err)
}

func eval[T any](b *tab, format string, args ...any) T {
	b.Helper()
	return run(b, chromedp.Evaluate[T](fmt.Sprintf(format, args...)))
}

// until waits for an expression to be true.
func (b *tab) until(format string, args ...any) {
	b.Helper()
	must(b.T, testbed.Eventually(func() error {
		if eval[bool](b, "Boolean("+format+")", args...) {
			return nil
		}
		text := eval[string](b, "document.body.innerText")
		return fmt.Errorf("%s is false on a page that says:\n%.1500s", fmt.Sprintf(format, args...), text)
	}))
}

// sees waits until the first element of a selector shows some text.
func (b *tab) sees(selector, text string) {
	b.Helper()
	b.until("((e) => e?.checkVisibility() && e.innerText.includes(%q))(document.querySelector(%q))", text, selector)
}

// press focuses an element and types into it. All that the tests do is done by keyboard.
func (b *tab) press(selector, keys string) {
	b.Helper()
	const focus = "(e) => e && (e.focus(), e.select?.(), document.activeElement === e)"
	b.until("(%s)(document.querySelector(%q))", focus, selector)
	run(b, chromedp.KeyEvent(keys))
}

// checkLayout checks that the page fits a narrow screen and is dark when asked to be, and takes pictures.
func (b *tab) checkLayout(name string) {
	b.Helper()
	b.screenshot(name)
	b.view(380, 800, "dark")
	b.screenshot(name + "-narrow")
	const measure = "document.documentElement.scrollWidth + ' ' + getComputedStyle(document.body).backgroundColor"
	if got := eval[string](b, measure); !strings.HasPrefix(got, "380 rgb(15,") {
		b.Errorf("%s on a narrow, dark screen has the width and the colour %s", name, got)
	}
	b.view(1280, 800, "light")
}

// screenshot saves a picture under -screenshots, once the charts fit the page and nothing moves.
func (b *tab) screenshot(name string) {
	if *screenshots == "" {
		return
	}
	b.until(`[...document.querySelectorAll('figure img')].every((i) =>
		!i.checkVisibility() || i.complete && +i.getAttribute('width') === i.clientWidth)`)
	b.until("document.getAnimations().length === 0")
	picture := run(b, chromedp.FullScreenshot(100))
	must(b.T, os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o600))
}

// markup would show as an image, and throw, if it were not kept as text.
const markup = `<img src=x onerror="throw 1"> & <b>hi</b>`
