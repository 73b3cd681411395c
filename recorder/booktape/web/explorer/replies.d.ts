/** What the routes in routes.py answer. Times are ISO 8601, and exact numbers are text. */

type TextRange = { start: string; end: string };
type PriceRange = { low: number; high: number };

type Listing = { markets: string[]; dates: Record<string, number> };

type Shares = {
  coverage: number;
  usable: number;
  coverage_text: string;
  usable_text: string;
  causes: string;
};
type DayCoverage = Shares &
  TextRange & { date: string; marks: [kind: string, start: number, length: number][] };
type MarketCoverage = Partial<Shares> & {
  market: string;
  channel?: string;
  error?: string;
  days: DayCoverage[];
};

type Health = { problems: string[]; recorders: RecorderStatus[] };
type RecorderStatus = {
  recorder: string;
  time: number;
  started: number;
  healthy: boolean;
  problems: string[];
  warnings: string[];
  journal: { frames: number };
  disk: { free: number };
  venues: { connections: { connected: boolean }[] }[];
  markets: { market: string; in_sync: boolean | null; partial: boolean; halted: boolean }[];
};

type MarketFacts = {
  market: string;
  channel: string;
  has_trades: boolean;
  is_live: boolean;
  recorded: TextRange | null;
  latest: TextRange | null;
  since: string;
  roots: string[];
};

type Mark = TextRange & {
  kind: "late" | "partial" | "halt" | "gap" | "outside";
  count: number;
  cause: string;
  explanation: string;
};
type Point = [column: number, low: number, median: number, high: number];
type Series = PriceRange & { runs: Point[][] };
type TradeTotal = PriceRange & {
  column: number;
  side: string | null;
  price: number;
  size: number;
  count: number;
};
type Heatmap = PriceRange & { bands: number; shades: number; cells: string };
type Chart = {
  market: string;
  channel: string;
  start: string;
  step: number;
  columns: number;
  has_trusted: boolean;
  has_trades: boolean;
  unread: number;
  sampled: string[];
  marks: Mark[];
  trade_marks: Mark[];
  prices: PriceRange | null;
  heatmap: Heatmap | null;
  bid: Series | null;
  ask: Series | null;
  spread: Series | null;
  latency: Series | null;
  messages: number[];
  trades: TradeTotal[];
};

type Level = [price: string, size: string];
type Book = {
  ts_recv: string;
  ts_event: string | null;
  age_ns: number;
  seq: string | null;
  checks: string[];
  partial: boolean;
  late: boolean;
  spread: string | null;
  mid: string | null;
  known_min_bid: string | null;
  known_max_ask: string | null;
  known_bids: number;
  known_asks: number;
  window: number | null;
  bids: Level[];
  asks: Level[];
};
type Gap = {
  channel: string;
  start: string | null;
  end: string | null;
  cause: string;
  explanation: string;
  outside: boolean;
};
type Trade = { at: string; side: string | null; price: string; size: string; type: string };
type Moment = {
  market: string;
  at: string;
  book: Book | null;
  gap: Gap | null;
  trade_gap: Gap | null;
  trades_before: Trade[];
  trades_after: Trade[];
};
