module github.com/tideline-feed/tideline/test/browser

go 1.26.8

replace github.com/tideline-feed/tideline => ../..

require (
	github.com/chromedp/cdproto v0.161.4
	github.com/chromedp/chromedp v0.24.8
	github.com/tideline-feed/tideline v0.0.0-00010101000000-000000000000
	github.com/twmb/franz-go v1.22.4
)

require (
	github.com/go-json-experiment/json v1.27.2 // indirect
	github.com/klauspost/compress v1.20.5 // indirect
	github.com/pierrec/lz4/v4 v4.1.34 // indirect
	github.com/twmb/franz-go/pkg/kadm v1.20.0 // indirect
	github.com/twmb/franz-go/pkg/kmsg v1.15.2 // indirect
	pgregory.net/rapid v1.3.0 // indirect
)
