// A NestJS app. Compile it with `experimentalDecorators`, as any other.
import { Controller, Get, Module, Param, Post, UseGuards, type ExecutionContext } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { expireTags } from 'cachepage';
import { CachePage, CacheTags, NeverCache } from 'cachepage/nest';

class RegionGuard {
  canActivate(context: ExecutionContext) {
    return context.switchToHttp().getRequest().get('x-region') !== 'closed';
  }
}

@Controller('posts')
@UseGuards(RegionGuard)
@CachePage('5 minutes')
@CacheTags('posts')
class PostsController {
  @Get('random')
  @NeverCache()
  random() {
    return { id: Math.random() };
  }

  @Get(':id')
  one(@Param('id') id: string) {
    return { id, renderedAt: new Date() };
  }

  @Post()
  async publish() {
    await expireTags('posts');
  }
}

@Module({ controllers: [PostsController] })
class AppModule {}

NestFactory.create(AppModule).then((app) => app.listen(process.env.PORT ?? 3000, '127.0.0.1'));
