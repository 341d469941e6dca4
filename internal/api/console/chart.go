package console

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/go-analyze/charts"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// The limits on a chart, which bound the work of drawing it.
const (
	minChartWidth  = 200
	maxChartWidth  = 4000
	maxChartPoints = 1500
	maxChartLines  = 4
)

// The layout of a chart, in pixels.
const (
	chartHeight = 220
	labelWidth  = 110
)

// A chart is some lines over time. The page chooses the colours and the labels, since it knows the theme and the time
// zone.
type chart struct {
	Width  int
	Labels []string
	// Each line has a point for each label, and a colour. A nil point is a gap.
	Lines   [][]*float64
	Colours []string
	// Text is the colour of the labels, and Rules that of the axes and the grid.
	Text  string
	Rules string
}

func (c *chart) valid() bool {
	switch {
	case c.Width < minChartWidth || c.Width > maxChartWidth:
		return false
	case len(c.Labels) == 0 || len(c.Labels) > maxChartPoints:
		return false
	case len(c.Lines) == 0 || len(c.Lines) > maxChartLines || len(c.Lines) != len(c.Colours):
		return false
	}
	return !slices.ContainsFunc(c.Lines, func(line []*float64) bool { return len(line) != len(c.Labels) })
}

// drawChart answers with SVG. The page shows it as an image, in which nothing can run.
func drawChart(w http.ResponseWriter, r *http.Request) error {
	var c chart
	if err := api.ReadJSON(w, r, &c); err != nil {
		return err
	}
	if !c.valid() {
		return validate.Refuse("", "the chart is too large, or its lines don't fit its labels")
	}
	painter := charts.NewPainter(charts.PainterOptions{
		OutputFormat: charts.ChartOutputSVG,
		Width:        c.Width,
		Height:       chartHeight,
	})
	if err := painter.LineChart(c.options()); err != nil {
		return validate.Refuse("", "the chart can't be drawn: %v", err)
	}
	svg, err := painter.Bytes()
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "image/svg+xml")
	w.Header().Set("Content-Security-Policy", "sandbox")
	_, _ = w.Write(svg) // If this fails, the page has been closed.
	return nil
}

// options describes the chart to the library that draws it.
func (c *chart) options() charts.LineChartOption {
	values, highest := c.values()
	font := charts.FontStyle{FontSize: 9}
	options := charts.NewLineChartOptionWithData(values)
	options.Theme = charts.MakeTheme(c.theme())
	options.Padding = charts.NewBoxEqual(10)
	options.Symbol = charts.Symbol{Shape: charts.SymbolDot}
	options.XAxis = charts.XAxisOption{
		Labels:         c.Labels,
		LabelCount:     min(len(c.Labels), max(c.Width/labelWidth, 2)),
		LabelFontStyle: font,
	}
	options.YAxis = []charts.YAxisOption{{
		Min:                 new(0.0),
		LabelCount:          5,
		LabelFontStyle:      font,
		PreferNiceIntervals: new(true),
		ValueFormatter:      func(v float64) string { return strconv.FormatFloat(v, 'g', 6, 64) },
	}}
	if highest == 0 {
		options.YAxis[0].Max = new(1.0)
	}
	return options
}

// values returns the lines with the library's own mark for a gap, and their highest point.
func (c *chart) values() (lines [][]float64, highest float64) {
	lines = make([][]float64, len(c.Lines))
	for i, line := range c.Lines {
		for _, point := range line {
			if point == nil {
				lines[i] = append(lines[i], charts.GetNullValue())
				continue
			}
			lines[i] = append(lines[i], *point)
			highest = max(highest, *point)
		}
	}
	return lines, highest
}

func (c *chart) theme() charts.ThemeOption {
	theme := charts.ThemeOption{
		BackgroundColor:    charts.ColorTransparent,
		TextColor:          charts.ParseColor(c.Text),
		AxisStrokeColor:    charts.ParseColor(c.Rules),
		AxisSplitLineColor: charts.ParseColor(c.Rules),
	}
	for _, colour := range c.Colours {
		theme.SeriesColors = append(theme.SeriesColors, charts.ParseColor(colour))
	}
	return theme
}
