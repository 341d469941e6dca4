package browser

import (
	"errors"
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"

	"github.com/tideline-feed/tideline/internal/testbed"
)

func startDemo(t *testing.T, flags ...string) *testbed.Server {
	s := start(t, "demo", flags...)
	must(t, s.Await(func() error {
		if !strings.Contains(s.Output(), "Open the demo") {
			return errors.New("the demo has not printed its address")
		}
		return nil
	}))
	return s
}

const left, right = ".pane:first-of-type ", ".pane:last-of-type "

func TestWhatOneMemberDoesTheOtherSees(t *testing.T) {
	b := open(t, startDemo(t, "--step=0").URL+"/demo")
	b.sees(left+"article", "Generated member")
	b.sees(right+"article", "Generated member")

	b.press(left+"[name=text]", markup)
	b.sees(right+".typing", "Generated member 1 is typing")
	b.press(left+".primary", kb.Enter)
	b.sees(right+".news", "1 new post")
	b.press(right+".news", kb.Enter)
	b.sees(right+"article .text", markup)
	b.sees(right+"article .presence", "online")

	t.Log("Likes arrive live, and lift an older post to the top of the ranked feed.")
	const older = right + "article:nth-child(9) "
	text := eval[string](b, "document.querySelector(%q).innerText", older+".text")
	likes := eval[int](b, "+document.querySelector(%q).innerText.slice(2)", older+".like")
	b.press(older+".like", strings.Repeat(kb.Enter, 40))
	b.until("+document.querySelector(%q).innerText.slice(2) === %d", older+".like", likes+40)
	b.press(right+"select", kb.ArrowDown)
	b.sees(right+"article summary", "Why here?")
	b.sees(right+"article .text", text)
	b.press(right+"article summary", kb.Enter)
	b.sees(right+"article details", "recency")
	b.sees(left+"article .like", "♥ 0")
	b.press(right+"select", kb.ArrowUp)
	b.sees(right+"article .text", markup)
	b.press(right+"article .like", kb.Enter)
	b.sees(left+"article .like", "♥ 1")

	b.press(left+".toggle", kb.Enter)
	b.sees(right+"article .presence", "last seen")
	b.press(left+".toggle", kb.Enter)
	b.until("document.querySelector(%q)", right+"article:first-child .dot.online")

	b.press(right+"[name=filter]", `attrs.lang == `+kb.Enter)
	b.sees(right+".error", "column")
	b.press(right+"[name=filter]", `actor == "nobody"`+kb.Enter)
	b.sees(right+".feed", "No post matches")
	b.press(right+"[name=filter]", `attrs.lang == "de"`+kb.Enter)
	const scrollDown = "(f) => (f.scrollTop = 1e9, f.querySelectorAll('article').length > 100)"
	b.until("(%s)(document.querySelector(%q))", scrollDown, right+".feed")
	b.until("[...document.querySelectorAll(%q)].every((a) => a.innerText.includes('· de'))", right+"article")
}

func TestTheNetworkKeepsMoving(t *testing.T) {
	b := open(t, startDemo(t, "--step=100ms").URL+"/demo")
	b.sees(right+"article", "Generated member")
	b.press(right+"select", kb.ArrowDown)
	b.press(right+"article summary", kb.Enter)
	b.sees(left+".news", "new post")
	b.sees(left+".typing", "typing")
	b.press(right+".feed", "")
	b.checkLayout("demo")
}
